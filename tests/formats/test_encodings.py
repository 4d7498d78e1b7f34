"""Tables of numbers with a few names in them, which give a detector of encodings little to go on."""

import pytest

from jaxorb.errors import InputError
from jaxorb.files.text import decode

WESTERN = ["A", "Zürich", "São João 12° ±3 µs", "“Côte d’Azur”", "ÅÄÖ"]
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def table(name, rows):
    return "station,t,x\n" + "".join(f"{name},{60 * k}.0,-{7001.25 * k},,,\n" for k in range(rows))


@pytest.mark.parametrize("rows", [2, 3, 500])
@pytest.mark.parametrize("name", [*WESTERN, "Ondřejov", "Симеиз", "北京"])
def test_names_keep_their_letters(name, rows):
    text = table(name, rows)
    for encoding in UNICODE + ["cp1252"] * (name in WESTERN):
        assert decode(text.encode(encoding), "table") == text, encoding


def test_a_late_name_padding_and_a_wrong_declaration_change_nothing():
    text = '<?xml version="1.0" encoding="ISO-8859-1"?>\n' + table("A", 500) + "Zürich\n"
    for encoding in ("utf-8", "cp1252"):
        for padding in (b"", b"\x1a", bytes(10240)):
            assert decode(text.encode(encoding) + padding, "table") == text


@pytest.mark.parametrize("data", [bytes(range(255)) * 9, table("A", 50).encode("utf-16")[:-1]])
def test_what_is_not_text_is_refused(data):
    with pytest.raises(InputError, match="table: binary data"):
        decode(data, "table")
