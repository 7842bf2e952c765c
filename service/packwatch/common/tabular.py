"""Results as pandas tables. pandas is not a dependency, so it is imported only when one is asked for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

Row = TypeVar("Row", bound=Mapping[str, Any])


def data_frame(data: object, columns: Sequence[str] | None = None) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Run: pip install pandas") from None
    return pandas.DataFrame(data, columns=columns)


class Rows(list[Row]):
    """A list of dicts, which keeps its columns also when it is empty."""

    def __init__(self, rows: Iterable[Row] = (), columns: Iterable[str] = ()) -> None:
        super().__init__(rows)
        self._columns = list(columns)

    def to_pandas(self) -> Any:
        """A `DataFrame` with a row for each item."""
        return data_frame(list(self), self._columns)
