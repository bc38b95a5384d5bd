import gzip

import pytest

from controller.inputs.errors import InputError
from controller.inputs.files import read_text, read_toml

TEXT = 'name = "Café Größe"\nlimit = 5\n'


@pytest.mark.parametrize(
    "data",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.encode().replace("é".encode(), b"\xe9"),
        gzip.compress(TEXT.encode("utf-16"), mtime=0),
    ],
    ids=range(11),
)
def test_text_is_read_as_editors_save_it(tmp_path, data):
    (tmp_path / "file").write_bytes(data)
    assert read_text(tmp_path / "file", 1000) == TEXT


@pytest.mark.parametrize(("words", "encoding"), [("Парковка у порта", "cp1251"), ("港口停车场", "gbk")])
def test_another_code_page_matters_only_outside_comments(tmp_path, words, encoding):
    path = tmp_path / "site.toml"
    path.write_bytes(f"# {words}\nlimit = 5\n".encode(encoding))
    assert read_toml(path) == {"limit": 5}
    path.write_bytes(f'limit = 5\nname = "{words}"\n'.encode(encoding))
    with pytest.raises(InputError, match="line 2: is not UTF-8; save"):
        read_toml(path)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b" " * 2_000_001, "larger than the limit of 2 MB"),
        (gzip.compress(b" " * 2_000_001), "unpacks to more than the limit of 2 MB"),
        (gzip.compress(b"a = 1")[:-6], "damaged or cut short"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (TEXT.encode("utf-16")[:-1], "is not utf-16"),
        ("a\N{NO-BREAK SPACE}= 1".encode(), "line 1.*no-break space"),
        ("a = “b”".encode(), "curly quotes"),
        (rb'file = "C:\prices.csv"', "single quotes"),
        (b"a = " + b"[" * 100_000, "nested too deeply"),
        (b"\n" + b"a." * 200_000 + b"a = 1", "line 2: a key has more than the limit of 16 dotted parts"),
        (b"[" + b"'a' . " * 60_000 + b"a]", "limit of 16 dotted parts"),
        (b'a = "#"\nb = {' + b'"\\"".' * 60_000 + b"a = 1}", "line 2: .*limit of 16 dotted parts"),
        (b"a = " + b"{a.a.a = " * 200 + b"1" + b"}" * 200, "nested too deeply; the limit is 16"),
        (b"a = 0x" + b"f" * 400_000, "longer than the limit of 200 characters"),
        (b'a = "' + b'\\"' * 200_000, "not valid TOML"),
    ],
    ids=range(15),
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, data, message):
    (tmp_path / "site.toml").write_bytes(data)
    with pytest.raises(InputError, match=f"site.toml: .*{message}"):
        read_toml(tmp_path / "site.toml")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path, cause in [(tmp_path / "none", "No such file"), (tmp_path, "Is a directory")]:
        with pytest.raises(InputError, match=cause):
            read_text(path, 1_000_000)


def test_dots_and_brackets_in_strings_and_comments_count_towards_no_limit(tmp_path):
    text = "a." * 50 + "[" * 50 + "x" * 300
    quotes = ['"', "'", '"""', "'''"]
    lines = [f"# {text}", *(f"key{n} = {quote}{text}{quote}" for n, quote in enumerate(quotes))]
    (tmp_path / "site.toml").write_text("\n".join([*lines, f"numbers = {[1.5] * 50}"]))
    assert list(read_toml(tmp_path / "site.toml").values()) == [*[text] * 4, [1.5] * 50]
