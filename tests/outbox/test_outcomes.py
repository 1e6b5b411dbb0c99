import pytest

from agentbus.outbox.outcomes import AnswerKind, classify


@pytest.mark.parametrize(
    ("kind", "statuses", "temporary"),
    [
        (AnswerKind.ACCEPTED, [200, 201, 204, 299], False),
        (AnswerKind.UNAUTHORISED, [401, 403], True),
        (AnswerKind.TRY_LATER, [408, 425, 429, 502, 503, 504], True),
        (AnswerKind.SERVER_ERROR, [500, 501, 505], True),
        (AnswerKind.CONFLICT, [409, 412], False),
        (AnswerKind.REJECTED, [300, 303, 400, 404, 422], False),
    ],
)
def test_each_status_has_a_kind(kind, statuses, temporary):
    assert {classify(status) for status in statuses} == {kind}
    assert kind.is_temporary == temporary
