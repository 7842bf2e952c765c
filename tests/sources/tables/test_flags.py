import pytest
import typer

from packwatch import InputError
from packwatch.cli.table_options import TableOptions, table_flags


def options_from(*arguments):
    seen = []

    @table_flags
    def command(name: str, *, table: TableOptions) -> None:
        seen.append((name, table))

    app = typer.Typer()
    app.command()(command)
    app(["a.csv", *arguments], standalone_mode=False)
    return seen


def test_flags_reach_the_command_as_options():
    flags = ["--column", "voltage=U{n}", "--column", "Time=t=0", "--unit", "current=mA", "--decimal", "comma"]
    wanted = TableOptions({"voltage": "U{n}", "time": "t=0"}, {"current": "mA"}, decimal="comma")
    assert options_from(*flags) == [("a.csv", wanted)]


@pytest.mark.parametrize(
    ("value", "message"), [("curent=mA", "Did you mean 'current'"), ("mA", "write a role")]
)
def test_a_mistyped_flag(value, message):
    with pytest.raises(InputError, match=message):
        options_from("--unit", value)
