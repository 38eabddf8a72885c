"""A file depends on tags and field names, and on no name of a class."""

import json
from dataclasses import dataclass, fields

import pytest
import torch

import otstan
from otstan.io.archive import VERSION
from otstan.io.codec import Decoder, Encoder
from otstan.io.files import FileError
from otstan.io.schema import TAGS, UPGRADES
from otstan.predictive.stretch import Stretched
from otstan.records import Record
from tests.io.test_saved import assert_same_fit, edited, part

DRAWER = "map audit findings log_mass"
# What files of the current version may hold. The fixtures do not have every record.
WRITTEN = {
    2: {
        "SavedFit": "model sampler sample provenance witness",
        "SavedModel": "engine dim layout program seed discrete log_constant levels plain",
        "Program": "name source includes path",
        "Layout": "headers parameter_count generated_start integers empty",
        "Provenance": "seed geometry cost history",
        "Sample": "points values log_density effective diagnosis chains",
        "Diagnosis": "verdict method ess reasons advice notes unstable details",
        "Quadratic": "shift factor",
        "LowRank": "shift log_diagonal log_eigenvalues basis",
        "Ridge": "base directions offsets gains activations",
        "Maximum": "parts intercepts log_temperatures share_logits",
        "TransportMap": "center scale potential",
        "Mixture": "parts log_weights",
        "Noncentring": "parents center width offset coefficients",
        "Grouping": "shared members frame loose stretch bridge leaning",
        "Leaning": "edges matrices center logits turns",
        "Features": "axes knots slopes kinds terms",
        "LocalMap": "grouping features anchors coefficients typical curved shears",
        "ConditionalMap": "shared local",
        "Nested": "shared metric local",
        "Blend": "main centers factors shares",
        "Defensive": "map shares foci",
        "Atlas": "gates charts",
        "Audit": "mean_bias mean_noise sd_bias sd_noise divergence ess_share pareto_k "
        "light_tailed leak size stray",
        "Kernel": "metric points step_size turn_time aim changes refinements",
        "Sampler": f"{DRAWER} proposal metric kernel scattered peak",
        "ConditionalSampler": f"{DRAWER} proposal metric kernel scattered peak",
        "Finding": "kind names numbers level",
        "MixedMap": "frame levels charts intercepts ordinal scale kappa",
        "MeanFieldMap": "frame shifts roots intercepts scale kappa",
        "Stratum": "index sampler",
        "LevelSampler": f"{DRAWER} strata level_error",
        "Effects": "labels modes log_masses shifts log_scales",
        "GibbsChains": "effects labels kernel period",
        "GibbsSampler": f"{DRAWER} effects starts period chains scattered",
        "SummedSampler": f"{DRAWER} continuous labels chain",
        "Unfitted": DRAWER,
    }
}


def test_no_tag_or_field_goes_without_a_new_version():
    assert len(UPGRADES) == VERSION - 1
    for tag, names in WRITTEN[VERSION].items():
        assert set(names.split()) <= {field.name for field in fields(TAGS[tag])}, tag


def test_every_record_has_one_tag():
    def leaves(cls):
        return set().union(*map(leaves, cls.__subclasses__())) or {cls}

    whole = {cls for cls in leaves(Record) if cls.__module__.startswith("otstan.")}
    # Leave-one-out makes this proposal and drops it again.
    whole.remove(Stretched)
    assert whole <= set(TAGS.values()) and len(set(TAGS.values())) == len(TAGS)


@dataclass(frozen=True)
class Interval:
    low: float
    high: float


def test_a_class_may_have_any_name():
    node = Encoder({"Range": Interval}).encode(Interval(1, 3))
    assert node == {"kind": "Range", "fields": {"low": 1, "high": 3}}
    assert Decoder({"Range": Interval}, {}.get, torch.device("cpu")).decode(node) == Interval(1, 3)


def test_upgrades_rename_dissolve_and_reshape_in_turn():
    def second(tag, old):
        return (None, old) if tag == "Size" else ("Span", {"mid": old["at"], **old["size"]})

    def third(tag, old):
        return "Range", {"low": old["mid"] - old["half"], "high": old["mid"] + old["half"]}

    text = '{"kind": "Ball", "fields": {"at": 2, "size": {"kind": "Size", "fields": {"half": 1}}}}'
    decoder = Decoder({"Range": Interval}, {}.get, torch.device("cpu"), [second, third])
    assert decoder.decode(json.loads(text)) == Interval(1, 3)


def test_load_upgrades_only_older_files(fit, saved, tmp_path, monkeypatch):
    def upgrade(tag, old):
        if tag == "Provenance":
            old["cost"] = old.pop("spent")
        return tag, old

    def as_older(manifest, _):
        provenance = part(manifest, "provenance")
        provenance["spent"] = provenance.pop("cost")

    monkeypatch.setattr("otstan.io.archive.VERSION", VERSION + 1)
    monkeypatch.setattr("otstan.loading.UPGRADES", (*UPGRADES, upgrade))
    otstan.load(edited(saved, tmp_path, as_older)).save(tmp_path / "newer")
    assert_same_fit(fit, otstan.load(tmp_path / "newer"))
    with pytest.raises(FileError, match="Provenance in it is malformed"):
        otstan.load(saved)
