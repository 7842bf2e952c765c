from dataclasses import fields

import pytest

from tests.bench.tuning import STUDIES


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_a_study_names_constants_that_exist(study):
    names = {each.name for each in fields(getattr(study.module, study.constants))}
    assert names >= set(study.usual)
