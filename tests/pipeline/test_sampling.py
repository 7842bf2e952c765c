from dataclasses import replace

import numpy as np
import pytest

from packwatch.pipeline.sampling import Sampler
from tests.strings import readings_of


def sampled(time_s, without_cells, every_s, batch):
    volts = np.where(np.isin(time_s, without_cells), np.nan, 3.7)[:, None]
    rows = replace(readings_of(np.zeros(len(time_s)), volts), time_s=np.array(time_s, float))
    sampler, batches = Sampler(every_s), (rows[at : at + batch] for at in range(0, len(rows), batch))
    return [time_s for each in batches for time_s in each.time_s[sampler.due(each)]]


@pytest.mark.parametrize("batch", [1, 2, 99])
def test_the_first_sample_after_a_cut_has_new_voltages(batch):
    assert sampled([0, 0.01, 0.5, 1.2, 4.5, 4.51, 5.1], [0, 4.5], 1, batch) == [0.01, 1.2, 4.51, 5.1]


@pytest.mark.parametrize("batch", [1, 99])
def test_rows_without_cells_are_sampled_where_they_are_the_packs_pace(batch):
    assert sampled([0, 5, 10, 15, 20], [5, 10, 20], 1, batch) == [0, 5, 10, 15, 20]
    assert sampled([0, 0.2, 1.3, 2.4, 3.5], [1.3, 2.4], 1, batch) == [0, 1.3, 2.4, 3.5]
    assert sampled([0, 0.2, 5, 5.01], [5], 0, batch) == [0, 0.2, 5, 5.01]
