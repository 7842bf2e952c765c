"""The flags that settle an ambiguous table, shared by every command that reads one."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any, Literal

import typer

from packwatch.common.errors import InputError, suggest
from packwatch.sources.table_options import ROLES, TableOptions

__all__ = ["TableOptions", "table_flags"]


def _options(
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=NAME",
            help=f"A table's column for {', '.join(ROLES[:-1])} or ah, such as 'voltage=U{{n}}'. Repeats.",
        ),
    ] = None,
    unit: Annotated[
        list[str] | None,
        typer.Option(metavar="ROLE=UNIT", help="The unit of a table's column, such as current=mA. Repeats."),
    ] = None,
    current_positive: Annotated[
        Literal["charge", "discharge"] | None, typer.Option(help="What a positive current means in a table.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="A table's decimal mark.")] = None,
    date_order: Annotated[
        Literal["dmy", "mdy"] | None, typer.Option(help="Whether a table's dates start with day or month.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")] = None,
) -> TableOptions:
    return TableOptions(
        _by_role("--column", column), _by_role("--unit", unit), current_positive, decimal, date_order, sheet
    )


def _by_role(flag: str, pairs: list[str] | None) -> dict[str, str]:
    chosen = {}
    for pair in pairs or ():
        role, _, value = (part.strip() for part in pair.partition("="))
        if not value:
            raise InputError(f"{flag} {pair!r}: write a role, '=' and a value. Roles: {', '.join(ROLES)}.")
        if role.lower() not in ROLES:
            raise InputError(f"{flag} {pair!r}: there is no role {role!r}. {suggest(role, ROLES)}")
        chosen[role.lower()] = value
    return chosen


def table_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the table flags, which reach it as its keyword argument `table: TableOptions`."""
    flags = inspect.signature(_options).parameters
    own = inspect.signature(command, eval_str=True).parameters
    parameters = [parameter for name, parameter in own.items() if name != "table"]
    parameters += [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags.values()]

    @wraps(command)
    def with_flags(*arguments: Any, **keywords: Any) -> None:
        table = _options(**{name: keywords.pop(name, None) for name in flags})
        command(*arguments, **keywords, table=table)

    with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags
