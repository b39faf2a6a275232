import pytest

from ifepanel._core import memory

GB = 2**30


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/user/job", "user/memory.max"),
        ("3:cpu:/other\n4:memory:/user/job", "memory/user/job/memory.limit_in_bytes"),
    ],
)
def test_a_control_groups_limit_counts(tmp_path, monkeypatch, groups, file):
    (tmp_path / "own").write_text(groups)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(f"{GB // 8}\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available_memory() == GB // 8


def test_the_override(monkeypatch):
    monkeypatch.setenv("IFEPANEL_MEMORY_GB", "4096")
    memory.check_memory(1000 * GB / 8, "A job", "")
    with pytest.raises(MemoryError, match="IFEPANEL_MEMORY_GB"):
        memory.check_memory(3000 * GB / 8, "A job", "")
    monkeypatch.setenv("IFEPANEL_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="positive number"):
        memory.available_memory()
