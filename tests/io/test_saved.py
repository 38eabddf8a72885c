import copy
import io
import json
import pickle
import zipfile
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import stanli
import torch

import otstan
from otstan.io import archive
from otstan.io.codec import Decoder, Encoder
from otstan.io.files import FileError
from tests.io.make_fixtures import FIXTURES

pytestmark = pytest.mark.filterwarnings("error::otstan.OtstanWarning")


def assert_same_fit(first, second):
    pd.testing.assert_frame_equal(first.draws_pd(), second.draws_pd())
    pd.testing.assert_frame_equal(first.summary(), second.summary())
    assert first.diagnose() == second.diagnose()
    assert first.evaluations_by_stage == second.evaluations_by_stage
    x = torch.ones(1, first.map.dim, dtype=torch.float64)
    assert torch.allclose(first.map.forward(x), second.map.forward(x), rtol=1e-12)


@pytest.mark.parametrize("route", ["file", "pickle", "deepcopy"])
def test_a_copy_is_the_same_and_draws_the_same(fit, saved, route):
    again = {
        "file": lambda: otstan.load(saved),
        "pickle": lambda: pickle.loads(pickle.dumps(fit)),
        "deepcopy": lambda: copy.deepcopy(fit),
    }[route]()
    assert_same_fit(fit, again)
    assert again.log_evidence == fit.log_evidence
    assert again.nothing.shape == (4000, 0)
    ours, theirs = (f.sample(200, seed=5).draws_pd() for f in (fit, again))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)


def test_draws_survive_pickle(fit):
    draws = fit.sample(50, seed=1, correct=False)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(draws)).draws_pd(), draws.draws_pd())


def test_the_file_is_json_and_arrays_and_is_written_the_same_again(saved, tmp_path):
    with zipfile.ZipFile(saved) as zipped:
        assert {name.rpartition(".")[2] for name in zipped.namelist()} == {"json", "npy"}
        assert json.loads(zipped.read("data.json"))["N"] == 8
        assert str(tmp_path.parent) not in zipped.read("fit.json").decode()
    otstan.load(saved).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == saved.read_bytes()


def test_random_transformed_data_are_the_same_after_loading(tmp_path):
    model = tmp_path / "model.stan"
    model.write_text(
        "transformed data { real m = normal_rng(0, 100); } parameters { real x; } "
        "model { x ~ normal(m, 1); } generated quantities { real center = m; }"
    )
    fit = otstan.fit(model, seed=2**40, draws=10)
    fit.save(tmp_path / "run")
    assert otstan.load(tmp_path / "run").sample(10).center[0] == fit.center[0]


def test_a_program_without_parameters(tmp_path):
    model = tmp_path / "model.stan"
    model.write_text("generated quantities { int n = poisson_rng(4); }")
    otstan.fit(model, seed=1, draws=10).save(tmp_path / "run")
    assert abs(otstan.load(tmp_path / "run").sample(400, seed=1).n.mean() - 4) < 4 * 2 / 20


def test_an_unreliable_fit_stays_so(fit, tmp_path):
    model = tmp_path / "model.stan"
    model.write_text("parameters { real x; } model { x ~ cauchy(0, 1); }")
    with pytest.warns(otstan.OtstanWarning, match="unreliable"):
        otstan.fit(model, seed=1, max_evaluations=50).save(tmp_path / "run")
    with pytest.warns(otstan.OtstanWarning, match="unreliable"):
        loaded = otstan.load(tmp_path / "run")
    with pytest.warns(otstan.OtstanWarning, match="unreliable"):
        assert loaded.sample(10).diagnose().verdict == "unreliable"
    with pytest.warns(otstan.OtstanWarning, match="whatever ArviZ"):
        assert loaded.to_arviz()["posterior"].attrs["verdict"] == "unreliable"


def test_a_target_keeps_all_that_needs_no_density(tmp_path):
    target = otstan.Target(lambda x: -0.5 * (x - 3).square().sum(1), dim=2)
    fit = otstan.fit(target, seed=1)
    fit.save(tmp_path / "run")
    loaded = pickle.loads(pickle.dumps(otstan.load(tmp_path / "run")))
    assert_same_fit(fit, loaded)
    assert loaded.log_evidence == fit.log_evidence
    more = loaded.sample(1600, seed=1, correct=False)
    assert abs(more.x.mean(0) - 3).max() < 4 / 40
    with pytest.raises(otstan.OtstanError, match="otstan.Target, which no file can hold"):
        more.draws_pd()
    assert otstan.fit(target, seed=2, warm_start=loaded).diagnose().verdict != "unreliable"


def test_a_bare_stan_model_keeps_its_draws(tmp_path):
    (tmp_path / "m.stan").write_text("parameters { real x; } model { target += -x ^ 2; }")
    fit = otstan.fit(stanli.bridgestan_model(stan_file=tmp_path / "m.stan"), seed=1)
    fit.save(tmp_path / "run")
    loaded = otstan.load(tmp_path / "run")
    assert_same_fit(fit, loaded)
    with pytest.raises(otstan.OtstanError, match="bridgestan.StanModel, which no file can hold"):
        loaded.sample(10)


def edited(saved, folder, change):
    """A sound zip file whose contents `change(manifest, members)` has altered."""
    with zipfile.ZipFile(saved) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()}
    manifest = json.loads(members.pop("fit.json"))
    change(manifest, members)
    path = folder / "edited.otstan"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in {"fit.json": json.dumps(manifest), **members}.items():
            zipped.writestr(name, content)
    return path


def part(manifest, *names):
    fields = manifest["fit"]["fields"]
    for name in names:
        fields = fields[name]["fields"]
    return fields


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def claiming(shape):
    buffer = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, header)
    return buffer.getvalue()


def put(names, field, array, *, consistently=False):
    def change(manifest, members):
        node = part(manifest, *names)[field]
        members[node.get("array") or node["tensor"]] = (
            array if isinstance(array, bytes) else npy(array)
        )
        if consistently:
            node["shape"] = list(array.shape)

    return change


def setting(names, **fields):
    return lambda manifest, _: part(manifest, *names).update(fields)


FAULTS = {
    "format version 99.*upgrade": lambda manifest, _: manifest.update(version=99),
    "no format version": lambda manifest, _: manifest.update(version="1"),
    "not a saved fit": lambda manifest, _: manifest.update(format="other"),
    "holds no fit": lambda manifest, _: manifest.pop("fit"),
    "lacks 'data.json'": lambda _, members: members.pop("data.json"),
    "lacks 'arrays/0.npy'": lambda _, members: members.pop("arrays/0.npy"),
    "not a JSON object": lambda _, members: members.update({"data.json": "other.json"}),
    "expands to more": lambda _, members: members.update(zeros=bytes(2 * archive.HARMLESS_BYTES)),
    "kind 'Popen'": setting([], sampler={"kind": "Popen", "fields": {}}),
    "field 'novelty'": setting(["sampler"], novelty=1),
    "map of a Sampler.*wrong type": setting(["sampler"], map=3),
    "verdict of a Diagnosis": setting(["sample", "diagnosis"], verdict="fine"),
    "cost of a Provenance": setting(["provenance"], cost={"dict": [["check", "many"]]}),
    "malformed value": setting(["sampler"], vouched={"what": 1}),
    "Sampler.*incomplete": lambda manifest, _: part(manifest, "sampler").pop("map"),
    "cannot be 7 chains": setting(["sample"], chains=7),
    "type object": put(["sample"], "values", np.array([{}], dtype=object)),
    "values that it claims": put(["sample"], "values", claiming((10**6, 10**6))),
    "cannot be read": put(["sample"], "values", b"no array at all"),
    r"has the shape \[2, 2\]": put(["sample"], "values", np.zeros((2, 2))),
    "points of its draws": put(["sample"], "points", np.zeros((4000, 2)), consistently=True),
    "do not fit together": lambda manifest, _: part(manifest, "sampler", "map").update(
        center=part(manifest, "sample")["log_density"]
    ),
    "map does not give": put(["sampler", "map"], "center", np.full(7, 9.0)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_faulty_file_is_refused(saved, tmp_path, message):
    with pytest.raises(FileError, match=message) as caught:
        otstan.load(edited(saved, tmp_path, FAULTS[message]))
    assert "edited.otstan" in str(caught.value)


def test_cut_off_foreign_and_missing_files(saved, tmp_path):
    whole, path, other = saved.read_bytes(), tmp_path / "run", io.BytesIO()
    np.savez(other, x=np.zeros(3))
    for content, message in [
        (b"", "empty"),
        *((whole[:length], "cut off") for length in (2, 100, len(whole) // 2, len(whole) - 1)),
        (b"lp__,mu\n1,2\n", "not a saved fit"),
        (pickle.dumps({}), "not a saved fit"),
        (other.getvalue(), "not a saved fit"),
    ]:
        path.write_bytes(content)
        with pytest.raises(FileError, match=message):
            otstan.load(path)
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(FileError, match="Cannot read"):
            otstan.load(path)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    path = tmp_path / "run"
    fit = otstan.fit(otstan.Target(lambda x: -x.square().sum(1), dim=1), seed=1, draws=8)
    fit.save(path)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(1), 0
    for place in rng.choice(len(whole), 200, replace=False):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            loaded = otstan.load(path)
        except FileError:
            refused += 1
        else:
            assert (loaded.x == fit.x).all() and loaded.diagnose() == fit.diagnose()
    assert refused > 100


def test_a_missing_field_takes_its_default(fit, saved, tmp_path):
    path = edited(saved, tmp_path, lambda manifest, _: part(manifest, "sampler").pop("kernel"))
    assert_same_fit(fit, otstan.load(path))


def test_a_compiled_fit_runs_on_the_embedded_engine(fit, saved, tmp_path, no_compiled_engine):
    loaded = otstan.load(edited(saved, tmp_path, setting(["model"], engine="compiled")))
    assert np.allclose(loaded.sample(20, seed=1).mu, fit.sample(20, seed=1).mu)


def test_without_its_engine_a_fit_keeps_its_draws_and_program(
    fit, saved, tmp_path, no_compiled_engine
):
    def needs_compiling(manifest, _):
        part(manifest, "model")["engine"] = "compiled"
        part(manifest, "model", "program")["source"] = (
            "parameters { complex z; } model { target += -norm(z); }"
        )

    with pytest.warns(otstan.OtstanWarning, match="compiled engine is not available"):
        loaded = otstan.load(edited(saved, tmp_path, needs_compiling))
    assert_same_fit(fit, loaded)
    with pytest.raises(otstan.OtstanError, match="BRIDGESTAN"):
        loaded.sample(10)
    loaded.save(tmp_path / "again")
    with zipfile.ZipFile(tmp_path / "again") as zipped:
        assert b"complex z" in zipped.read("fit.json")
        assert json.loads(zipped.read("data.json"))["N"] == 8


def test_without_its_model_a_discrete_fit_keeps_its_probabilities(tmp_path):
    file = FIXTURES / "version1" / "levels.otstan"
    with pytest.warns(otstan.OtstanWarning, match="cannot make more"):
        loaded = otstan.load(edited(file, tmp_path, setting(["model", "program"], source="?")))
    assert loaded.probabilities("k").loc["k", 3] == (loaded.k == 3).mean()
    with pytest.raises(otstan.OtstanError, match="no metric"):
        loaded.inv_metric()


def test_the_verdict_is_not_lent_to_another_posterior(saved, tmp_path):
    data = json.dumps({"N": 8, "y": [5.0] * 8})
    path = edited(saved, tmp_path, lambda _, members: members.update({"data.json": data}))
    with pytest.warns(otstan.OtstanWarning, match="does not give the saved values"):
        loaded = otstan.load(path)
    with pytest.raises(otstan.OtstanError, match="fit it again"):
        loaded.sample(10, correct=False)


def test_an_include_name_is_never_a_path(fit, saved, tmp_path):
    outside = tmp_path / "outside.stan"

    def renamed(keep):
        def change(manifest, _):
            program = part(manifest, "model", "program")
            program["source"] = program["source"].replace("parts/the prior.stan", str(outside))
            if keep:
                program["includes"]["tuple"][0]["tuple"][0] = str(outside)

        return change

    assert len(otstan.load(edited(saved, tmp_path, renamed(True))).sample(10)) == 10
    assert not outside.exists()
    outside.write_text("mu ~ std_normal();")
    with pytest.warns(otstan.OtstanWarning, match="is missing"):
        otstan.load(edited(saved, tmp_path, renamed(False)))


def test_an_interrupted_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    path = tmp_path / "run"
    path.write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@dataclass(frozen=True)
class Box:
    content: object
    size: float = 1.5


def test_plain_values_come_back_as_they_were():
    shared = torch.arange(3)
    content = (None, True, 2**70, -np.inf, "é", [("a",)], {1: 2.0}, frozenset("ab"), np.float32(1))
    encoder = Encoder({"Box": Box})
    text = json.dumps(encoder.encode([Box(content), np.nan, shared, shared]), allow_nan=False)
    decoder = Decoder({"Box": Box}, encoder.arrays.get, torch.device("cpu"))
    box, nan, first, second = decoder.decode(json.loads(text))
    assert box == Box(content) and box != replace(box, content=list(content))
    assert np.isnan(nan) and first.tolist() == second.tolist() == [0, 1, 2]
    assert len(encoder.arrays) == 1
