import re

import pytest

from agentbus import InputError, settings
from agentbus.clock import seconds

pytestmark = pytest.mark.engine("sqlite")


def read(tmp_path, text, setting, warnings=None):
    (tmp_path / "config.toml").write_text(text)
    warn = pytest.fail if warnings is None else warnings.append
    return settings.Settings(str(tmp_path / "config.toml"), warn).get(setting)


def test_the_environment_outranks_the_file_which_outranks_the_default(tmp_path, monkeypatch):
    assert read(tmp_path, "", settings.TASK_LEASE) == 1800
    assert read(tmp_path, "task.lease = 5", settings.TASK_LEASE) == 5
    monkeypatch.setenv("AGENTBUS_TASK_LEASE", "2h")
    assert read(tmp_path, "task.lease = 5", settings.TASK_LEASE) == 7200


@pytest.mark.parametrize("setting", settings.ALL, ids=lambda setting: setting.key)
def test_the_template_shows_the_real_defaults(tmp_path, setting):
    uncommented = re.sub(r"(?m)^# ([\w.]+ = )", r"\1", settings.template())
    assert f"\n{setting.key} = " in uncommented
    expected = 16 if setting is settings.MERGE_BATCH else read(tmp_path, "", setting)
    assert read(tmp_path, uncommented, setting) == expected


@pytest.mark.parametrize(
    ("added", "batch"),
    [
        ('merge.check = "make"', 16),
        ('[merge]\ncheck = "make"', 16),
        ('[merge]\ncheck = "make"\nbatch = 2', 2),
        ('merge.check = "make"\nmerge.batch = 1', 1),
    ],
)
def test_merge_settings_can_be_appended_to_a_new_file_in_any_form(tmp_path, added, batch):
    text = settings.template() + added
    assert read(tmp_path, text, settings.MERGE_CHECK) == "make"
    assert read(tmp_path, text, settings.MERGE_BATCH) == batch
    assert read(tmp_path, 'merge.check = "make"', settings.MERGE_BATCH) == 1


@pytest.mark.parametrize("text", ["task.lease = soon", 'task.lease = "soon"', "task.lease = []"])
def test_a_bad_value_names_its_file(tmp_path, text):
    with pytest.raises(InputError, match=r"config\.toml"):
        read(tmp_path, text, settings.TASK_LEASE)


def test_a_mistyped_key_gets_a_suggestion(tmp_path):
    warnings = []
    read(tmp_path, 'merge.chek = "make"', settings.MERGE_CHECK, warnings)
    assert "Did you mean 'merge.check'?" in warnings[0]


def test_durations():
    written = ["500ms", "30s", "5m", "2h", "7d", "1.5", 2]
    assert [seconds(each) for each in written] == [0.5, 30, 300, 7200, 604800, 1.5, 2]
    for bad in ("", "s", "-1", "1w", "nan", "1e3", "5 m s", "9" * 400, float("inf")):
        with pytest.raises(InputError):
            seconds(bad)


def test_recording_a_setting_keeps_the_rest_of_the_file(tmp_path):
    path = tmp_path / "config.toml"
    text = '\ufeff# Mine\r\nbackend = "{}"  # why\r\n[clients.x]\r\nbackend = "theirs"\r\n'
    path.write_bytes(text.format("sqlite").encode())
    settings.Settings(str(path), print).record(settings.BACKEND, settings.POSTGRES, str(tmp_path))
    assert path.read_bytes() == text.format(settings.POSTGRES).encode()
