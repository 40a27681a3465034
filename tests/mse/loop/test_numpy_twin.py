"""The closed loop against the benchmark's twin of it, which is written in plain NumPy."""

from benchmarks.loops import index_rule


def test_an_index_rule_gives_the_twins_ssb_catch_and_f_in_every_year():
    assert index_rule.CASE(8 / index_rule.REPLICATES).agreed.tolist() == [True] * 8
