import pytest

from testbed.config.files import read_text, read_toml
from testbed.errors import InputError

TEXT = "# 2 µs\nusers = 4\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_every_unicode_encoding_and_line_ending_gives_the_same_text(
    tmp_path, encoding, mark, newline
):
    path = tmp_path / "file"
    path.write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(path, 1) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [(b" \n", "empty"), (b"PK\3\4\0\0", "not a text file"), (b"#" * (2**20 + 1), "limit of 1 MB")],
    ids=["empty", "binary", "large"],
)
def test_an_empty_binary_or_oversized_file_is_refused(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=f"file: .*{message}"):
        read_toml(tmp_path / "file")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match="gone: cannot read it"):
        read_toml(tmp_path / "gone")
