"""A wrong guess at the encoding leads to the right one."""

import pytest

from chibhs.data.build import build_designs
from tests.files.support import notes, read, refused, table_of


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("věk", "cp1250"), ("płeć", "cp1250"), ("пол", "cp1251"), ("年龄", "gbk"), ("年齡", "big5"), ("性", "gbk")],
)
def test_a_garbled_name_leads_to_its_encoding(name, encoding):
    contents = f"y,{name}\n1.5,3\n2.5,4\n0.5,6\n".encode(encoding)
    guessed = table_of(contents)
    assert "--encoding" in notes(guessed)
    if name not in guessed:  # which the guess may get right
        with refused("garbles that name.*--encoding.*") as caught:
            build_designs([f"y ~ {name}"], guessed)
        assert encoding in str(caught.value)
        with refused("garbles that name"):
            table_of(contents, text_columns=name)
    assert list(read(contents, encoding=encoding)) == ["y", name]


def test_a_weak_guess_names_its_rivals():
    frame = table_of("y,věk\n1.5,3\n2.5,4\n".encode("cp1250"))
    assert "cp1250 gives 'věk'" in notes(frame)
    with refused(r"guessed to be Windows-1252.*--encoding.*cp1250"):
        build_designs(["y ~ věky"], frame)
    with refused("Did you mean 'y'"):
        build_designs(["yy ~ 1"], frame)
