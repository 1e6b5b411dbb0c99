from agentbus import EnvelopeStatus
from agentbus.outbox import envelopes
from agentbus.record import field_names


def test_the_statuses_keep_their_stored_values():
    assert list(EnvelopeStatus) == ["queued", "sending", "acked", "conflict", "dead", "cancelled"]
    assert tuple(map(str, envelopes.OPEN)) == tuple(envelopes.IS_OPEN.split("'")[1::2])


def test_an_envelope_has_an_enum_and_its_dictionary_has_plain_strings(outbox):
    queued = outbox.enqueue("POST", "/progress/", {})
    assert queued.status is outbox.show(queued.id).status is EnvelopeStatus.QUEUED
    assert [each.id for each in outbox.list(EnvelopeStatus.QUEUED)] == [queued.id]
    shown = outbox.cancel(queued.id).to_dict()
    assert type(shown["status"]) is type(shown["route_class"]) is str


def test_the_result_of_a_write_is_a_plain_string(outbox):
    result = outbox.write("POST", "/progress/", {})["result"]
    assert (result, type(result)) == ("committed", str)


def test_every_field_of_a_delivery_is_either_fixed_or_saved():
    fixed = {"id", "position", "method", "path", "entities", "session_id", "turn_id"}
    saved = envelopes.DeliveryChanges.__annotations__.keys()
    assert saved == set(field_names(envelopes.Delivery)) - fixed
