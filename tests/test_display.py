"""Results in a notebook: tables with what the printed summary says, and no label read as HTML."""

import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import bayespcm as bp
from bayespcm.io.writer import KINDS, kind_of
from tests.io.results import everything

MARKUP = "<i>a & b</i>"
TAGS = {"div", "p", "strong", "table", "thead", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    """The tags and the texts of a result, as a browser reads them."""

    def __init__(self, result):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, text):
        self.texts += [text.strip()] if text.strip() else []


def words(text):
    return set(re.findall(r"[^\s<>]+", text)) - {"..", "..."}


def test_every_kind_of_result_shows_a_table_and_all_that_it_prints():
    results = {kind_of(each): each for each in everything().values() if kind_of(each)}
    del results["Cortex"]  # a mesh, which is only a part of results
    assert set(KINDS) - set(results) == {"Cortex", "Likelihood", "LogNormal", "Normal", "Priors"}
    for kind, result in results.items():
        page = Page(result)
        assert "td" in page.tags, kind
        assert set(page.tags) <= TAGS, kind
        assert words(repr(result)) <= words(" ".join(page.texts)), kind


def test_cells_hold_the_numbers_in_their_places():
    scores = pd.DataFrame({"null": [0, 0], "usage": [1, 2]})
    texts = Page(bp.compare(scores, null="null")).texts
    assert texts[1:4] == ["group_log_bf", "mean_log_bf", "se_log_bf"]
    assert texts[-4:] == ["usage", "3.00", "1.50", "0.50"]


@pytest.fixture(scope="module")
def marked():
    data = bp.Dataset(
        np.random.default_rng(0).normal(size=(12, 9)),
        condition=[MARKUP, "b", "c"] * 4,
        run=np.arange(12) // 3,
        name=MARKUP,
    )
    fit = bp.fit(data, bp.Fixed(MARKUP, np.eye(3)))
    scores = pd.DataFrame({"null": [0, 0], "other": [1, 2]})
    table = bp.compare(scores, null="null")
    events = pd.DataFrame({"onset": [0, 9], "duration": 1, "trial_type": MARKUP})
    return {
        "rows, columns and lines": replace(fit, converged=~fit.converged),
        "headline": bp.rsa.distances(data),
        "name of an axis": replace(table, table=table.table.rename_axis(MARKUP)),
        "cells": bp.item.trial_design(events, n_scans=20, tr=2),
    }


def test_labels_stay_text(marked):
    for place, result in marked.items():
        page = Page(result)
        assert MARKUP in page.texts, place
        assert "i" not in page.tags, place


def test_a_notebook_also_says_what_did_not_converge(marked):
    assert Page(marked["rows, columns and lines"]).texts[-1].startswith("NOT CONVERGED")


def test_a_long_table_is_cut_short():
    result = bp.rsa.distance_moments(np.eye(40), n_runs=2)
    assert Page(result).tags.count("tr") < 20
