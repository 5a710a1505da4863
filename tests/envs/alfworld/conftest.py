"""A small game whose domain and words share nothing with ALFWorld's, and folders made of it."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

DOMAIN = """
(define (domain shed)
 (:requirements :adl)
 (:types worker spot bench tool)
 (:predicates (at ?w - worker ?s - spot) (stands ?b - bench ?s - spot) (on ?t - tool ?b - bench)
              (has ?w - worker ?t - tool) (busy ?w - worker) (lit ?t - tool) (lamp ?t - tool)
              (wise))
 (:action Walk ; A comment (with a parenthesis.
  :parameters (?w - worker ?from ?to - spot ?b - bench)
  :precondition (and (at ?w ?from) (stands ?b ?to))
  :effect (and (not (at ?w ?from)) (at ?w ?to)))
 (:action Grab
  :parameters (?w - worker ?t - tool ?b - bench)
  :precondition (and (not (or (busy ?w) (lamp ?t))) (on ?t ?b)
                     (exists (?s - spot) (and (at ?w ?s) (stands ?b ?s))))
  :effect (and (not (on ?t ?b)) (has ?w ?t) (busy ?w)))
 (:action Drop
  :parameters (?w - worker ?s - spot ?t - tool ?b - bench)
  :precondition (and (has ?w ?t) (at ?w ?s) (stands ?b ?s))
  :effect (and (on ?t ?b) (not (has ?w ?t)) (not (busy ?w))))
 (:action Read :parameters (?t - tool) :precondition (lit ?t) :effect (wise))
 (:action Flip
  :parameters (?t - tool)
  :precondition (lamp ?t)
  :effect (and (when (lit ?t) (not (lit ?t))) (when (not (lit ?t)) (lit ?t)))))
"""
RULES = {
    "intro": [{"rhs": "A shed with [{b.name | stands(b:bench, s:spot)}].\n\n#task#"}],
    "task": [{"rhs": "Your task is to: put two saws on the rack."}],
    "contents": [{"rhs": "It holds [{t.indefinite + ' ' + t.name | on(t:tool, b:bench)}]."}],
    "gone": [
        {"condition": "not_on(t:tool, b:bench)", "rhs": "  Once here: [{t.name | not_on(t:tool, b:bench)}]."},
        {"rhs": ""},
    ],
    "flip": [{"condition": "has(w:worker, u:tool)", "rhs": "Fumble."}, {"rhs": "Click."}],
    "list_empty": [{"rhs": "dust"}],
    "list_separator": [{"rhs": ", "}],
    "list_last_separator": [{"rhs": ", plus "}],
}
ACTIONS = """
action Walk { template :: "walk to {b}"; feedback :: "#contents##gone#"; }
action Grab { template :: "grab {t}"; feedback :: "Left: [{u.name | on(u:tool, b:bench)}]."; }
action Drop { template :: "drop {t}"; feedback :: "Beside [{u.name | on(u:tool, b:bench)}]."; }
action Read { template :: "read"; feedback :: "You read by {t.definite} {t.id}."; }
action Flip { template :: "flip {t}"; feedback :: "#flip#"; }
"""
PROBLEM = """
(define (problem tidy) (:domain shed)
 (:objects me - worker Door_bar_0 Spot_bar_1 Spot_bar_2 - spot Table_bar_1 Rack_bar_1 - bench
           Saw_bar_a Saw_bar_b Saw_bar_unused Lamp_bar_a - tool)
 (:init (at me Door_bar_0) (stands Table_bar_1 Spot_bar_1) (stands Rack_bar_1 Spot_bar_2) (lamp Lamp_bar_a)
        (on Saw_bar_a Table_bar_1) (on Saw_bar_b Table_bar_1) (on Lamp_bar_a Table_bar_1))
 (:goal (exists (?x ?y - tool) (and (not (= ?x ?y)) (on ?x Rack_bar_1) (on ?y Rack_bar_1)))))
"""


@pytest.fixture(scope="session")
def shed():
    """Makes the game's mapping. `edit` is (key, old text, new text)."""

    def make(edit=None, **fields):
        grammar = f'grammar :: """{json.dumps(RULES)}""";{ACTIONS}'
        data = {"pddl_domain": DOMAIN, "grammar": grammar, "pddl_problem": PROBLEM, "solvable": True}
        if edit:
            key, old, new = edit
            assert old in data[key]
            data[key] = data[key].replace(old, new)
        return data | fields

    return make


@pytest.fixture(scope="session")
def solution():
    trip = "walk to table 1, grab saw {0}, walk to rack 1, drop saw {0}"
    return [command for saw in (1, 2) for command in trip.format(saw).split(", ")]


@pytest.fixture(scope="session")
def add_trial(shed):
    def add(root, name="train/tidy/trial_1", kind="pick_two_obj_and_place", game=None):
        folder = root / "json_2.1.1" / name
        folder.mkdir(parents=True, exist_ok=True)
        trial = {"task_type": kind, "pddl_params": {"object_target": "Saw", "parent_target": "Rack"}}
        (folder / "traj_data.json").write_text(json.dumps(trial, indent=1))
        (folder / "game.tw-pddl").write_text(json.dumps(game or shed(), indent=1))
        return folder / "game.tw-pddl"

    return add


@pytest.fixture
def mixed_folder(tmp_path, add_trial, shed):
    """Two trials that the official loader keeps, and one for each of its reasons to drop one."""
    add_trial(tmp_path, "train/b/trial_1")
    add_trial(tmp_path, "train/a/trial_2", kind="look_at_obj_in_light")
    add_trial(tmp_path, "train/with_movable_recep/trial_1")
    add_trial(tmp_path, "train/AppleSliced/trial_1")
    add_trial(tmp_path, "train/other_type/trial_1", kind="pick_three_obj_and_place")
    add_trial(tmp_path, "train/unsolvable/trial_1", game={"solvable": False})
    add_trial(tmp_path, "train/unmarked/trial_1", game={k: v for k, v in shed().items() if k != "solvable"})
    add_trial(tmp_path, "train/no_game/trial_1").unlink()
    add_trial(tmp_path, "train/no_trial/trial_1").with_name("traj_data.json").unlink()
    return tmp_path


@pytest.fixture
def walk():
    """Picks a verb first, so that rare ones come up. One command in ten is an earlier one."""

    def choose(rng, admissible, earlier):
        if earlier and rng.random() < 0.1:
            return rng.choice(earlier)
        verb = rng.choice(sorted({command.split()[0] for command in admissible}))
        verb = "go" if rng.random() < 0.25 else verb
        return rng.choice([command for command in admissible if command.split()[0] == verb] or admissible)

    return choose


class FileHandler(BaseHTTPRequestHandler):
    """Serves `server.files`. Each request first takes the next of `server.faults`."""

    def do_GET(self):
        server = self.server
        server.asked.append((self.path, self.headers.get("Range")))
        fault = server.faults.pop(0) if server.faults else None
        body = server.files.get(self.path)
        if fault == "stall":
            server.finished.wait(10)
            return
        if body is None or isinstance(fault, int):
            return self.send_error(fault or 404)
        tag, size, start = f'"{hash(body)}"', len(body), 0
        if self.headers["Range"] and fault != "no ranges" and self.headers.get("If-Range", tag) == tag:
            start = int(self.headers["Range"].removeprefix("bytes=").rstrip("-"))
        self.send_response(416 if start >= size else 206 if start else 200)
        if start:
            span = "*" if start >= size else f"{start}-{size - 1}"
            self.send_header("Content-Range", f"bytes {span}/{size}")
        self.send_header("Content-Type", "text/html" if fault == "page" else "application/zip")
        self.send_header("Content-Length", str(len(body[start:])))
        self.send_header("ETag", tag)
        self.end_headers()
        self.wfile.write(body[start : start + 100_000 if fault == "cut" else size])

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("craft.files.download._PAUSES", (0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), FileHandler) as http:
        http.files, http.faults, http.asked, http.finished = {}, [], [], threading.Event()
        http.url = f"http://127.0.0.1:{http.server_port}"
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield http
        http.finished.set()
        http.shutdown()


@pytest.fixture(autouse=True)
def no_official_downloads(monkeypatch, tmp_path):
    monkeypatch.setattr("craft.envs.alfworld.release.ARCHIVES", {})
    monkeypatch.setenv("ALFWORLD_DATA", str(tmp_path / "default"))
