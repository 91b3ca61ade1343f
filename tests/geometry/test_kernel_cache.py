"""The key under which compiled kernels are cached."""

from safemargin.compiled import _digest_with_imports


def test_a_file_that_was_moved_unchanged_does_not_share_its_old_cache(tmp_path):
    files = [tmp_path / folder / "kernels.py" for folder in ("old", "new")]
    for file in files:
        file.parent.mkdir()
        file.write_text("X = 1\n")
    assert _digest_with_imports(files[0]) != _digest_with_imports(files[1])
