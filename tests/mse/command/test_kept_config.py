"""The composed config is kept between runs, and follows the files that it came from."""

import shutil
import uuid

from mse.command import requests
from mse.config import composing


def test_it_is_composed_once_for_each_choice_and_content_of_the_presets(tmp_path, monkeypatch):
    conf = shutil.copytree(requests.CONF, tmp_path / uuid.uuid4().hex)  # new to any cache
    calls = []
    for module in requests, composing:
        monkeypatch.setattr(module, "CONF", conf)
    monkeypatch.setattr(
        requests, "compose", lambda *given: calls.append(given) or composing.compose(*given)
    )

    def estimator(name):
        return requests._composed("config", (f"estimator={name}",))["estimator"]

    assert estimator("production") == estimator("production") != estimator("delay_difference")
    assert len(calls) == 2
    with (conf / "estimator/production.yaml").open("a") as file:
        file.write("\nadded: 1\n")
    assert estimator("production")["added"] == 1
