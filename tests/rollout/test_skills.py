import json
from collections import Counter

import pytest

from craft.episode import Task
from craft.errors import CraftError
from craft.rollout.skills import Skills, SkillText

MAPPING = {
    "skill_files": {"general_skills": "general.md", "hats": "hats.md", "shoes": "more/shoes.md"},
    "task_to_skill": {"headwear": "hats", "footwear": "shoes"},
    "task_keywords": {"footwear": ["shoe", "c++ boot"], "headwear": ["hat"]},
}
FILES = {"general.md": "# Général\n\nLook first.\n", "hats.md": "HATS\n", "more/shoes.md": "SHOES\n"}
GENERAL = "# Général\n\nLook first."


def write(folder, mapping=MAPPING, files=FILES, encoding="utf-8", newline="\n"):
    text = mapping if isinstance(mapping, str) else json.dumps(mapping, indent=1)
    for name, content in {"skill_mapping.json": text, **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content, encoding=encoding, newline=newline)
    return folder


def own_part(skills, text="", kind=""):
    return skills.for_task(Task("id", text, kind)).text.removeprefix(GENERAL).strip()


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        ("a shoe", "headwear", "HATS"),
        ("", " HeadWear", "HATS"),
        ("red SHOES", "", "SHOES"),
        ("red shoes", "unlisted", "SHOES"),
        ("a hat and a shoe", "", "SHOES"),
        ("a C++\nboot", "", "SHOES"),
        ("what is that", "", ""),
        ("", "headwearing", ""),
    ],
)
def test_type_comes_first_and_then_keywords(tmp_path, text, kind, expected):
    found = Skills(write(tmp_path), "matched", 0).for_task(Task("id", text, kind))
    name = {"HATS": "headwear", "SHOES": "footwear"}.get(expected, "")
    assert found == SkillText(f"{GENERAL}\n\n{expected}".strip(), bool(expected), name)


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        ("pick_and_place_simple", "", "pick_and_place"),
        ("pick_two_obj_and_place", "", "pick_two_obj_and_place"),
        ("nq", "which came first, tea or coffee", "direct_retrieval"),
        ("triviaqa", "", "direct_retrieval"),
        ("popqa", "", "entity_attribute_lookup"),
        ("hotpotqa", "", "multi_hop_reasoning"),
        ("musique", "Which actor was born there?", "multi_hop_reasoning"),
        ("2wikimultihopqa", "Which film is older, Up or Jaws?", "compare"),
        ("fashion", "cream sandals", "footwear"),
        ("fashion", "cream leggings", "apparel"),
        ("grocery", "ice cream", "other"),
        ("garden", "", "home_decor"),
        ("beauty", "", "beauty_health"),
        ("electronics", "a cream case", "electronics"),
    ],
)
def test_sdar_type_names_are_reached_from_our_kinds(tmp_path, kind, text, expected):
    names = [
        "pick",
        "pick_and_place",
        "pick_two_obj_and_place",
        "direct_retrieval",
        "entity_attribute_lookup",
    ]
    names += ["multi_hop_reasoning", "compare", "apparel", "footwear", "home_decor", "beauty_health"]
    names += ["electronics", "other"]
    mapping = {
        "skill_files": {name: f"{name}.md" for name in names},
        "task_to_skill": {name: name for name in names},
        "task_keywords": {"beauty_health": ["cream"], "footwear": ["sandal"], "other": []},
    }
    skills = Skills(write(tmp_path, mapping, {f"{name}.md": name for name in names}), "matched", 0)
    assert own_part(skills, text, kind) == expected


def test_a_type_that_maps_to_the_general_skill_gets_it_once(tmp_path):
    mapping = MAPPING | {"task_to_skill": {"headwear": "general_skills", "footwear": "shoes"}}
    found = Skills(write(tmp_path, mapping), "matched", 0).for_task(Task("id", "shoe", "headwear"))
    assert found == SkillText(GENERAL, matched=False, name="headwear")


def test_random_retrieval_swaps_only_the_task_part_and_follows_the_seed(tmp_path):
    tasks = [Task(str(number), "a hat", "headwear") for number in range(400)]

    def drawn(seed, order):
        skills = Skills(write(tmp_path), "random", seed)
        return {task.id: skills.for_task(task).text for task in order}

    assert drawn(0, tasks) == drawn(0, tasks[::-1]) != drawn(1, tasks)
    counts = Counter(drawn(0, tasks).values())
    assert counts.keys() == {f"{GENERAL}\n\nHATS", f"{GENERAL}\n\nSHOES"}
    assert min(counts.values()) > 160


def test_random_retrieval_needs_a_choice(tmp_path):
    with pytest.raises(CraftError, match="two or more"):
        Skills(write(tmp_path, {"skill_files": {"general_skills": "general.md"}}), "random", 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    padded = {name: f"\n\n{text}\n \n" for name, text in FILES.items()}
    skills = Skills(write(tmp_path, files=padded, encoding=encoding, newline=newline), "matched", 0)
    assert skills.for_task(Task("id", "hat")).text == f"{GENERAL}\n\nHATS"


def test_invisible_differences_do_not_reach_the_teacher(tmp_path):
    files = FILES | {"general.md": "# Ge\u0301ne\u0301ral \n\t\nLook first. \n"}
    assert Skills(write(tmp_path, files=files), "matched", 0).for_task(Task("id", "")).text == GENERAL


def test_letter_case_backslashes_and_a_lone_keyword(tmp_path):
    mapping = {
        "Skill_Files": {"General_Skills": "General.MD", "shoes ": "More\\shoes.md"},
        "TASK_TO_SKILL": {"Footwear": "Shoes"},
        "task_keywords": {"footwear": "Shoe"},
    }
    skills = Skills(write(tmp_path, mapping), "matched", 0)
    assert skills.for_task(Task("id", "shoes")).text == f"{GENERAL}\n\nSHOES"
    assert own_part(skills, "some socks") == ""


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ('{\n"skill_files": {\n"a" "b"}}', "line 3"),
        ("", "line 1"),
        ("[]", "must hold an object"),
        pytest.param("[" * 100_000, "JSON|line 1", id="deeply nested"),
        ('{"skill_files": {"a": "hats.md", "A": "general.md"}}', "'A' is empty or appears twice"),
        ({}, "skill_files: Field required"),
        ({"skill_files": {}}, "names no file"),
        ({"skill_files": {"general_skills": 3}}, "skill_files.general_skills: .*string"),
        ({"skill_files": {"general": "general.md"}}, "no task gets 'general'"),
        ({"skill_files": {"general_skills": "gone.md"}}, "no readable file 'gone.md'"),
        ({"skill_files": {"general_skills": "more"}}, "no readable file 'more'"),
        ({"skill_files": {"general_skills": "a\0b"}}, "no readable file"),
        (MAPPING | {"task_keyword": {}}, "task_keyword: Extra"),
        (MAPPING | {"task_to_skill": {"headwear": "caps"}}, "'caps' is not in skill_files"),
        (MAPPING | {"task_keywords": {"gloves": ["glove"]}}, "'gloves' is not in task_to_skill"),
    ],
)
def test_a_faulty_mapping_is_named(tmp_path, mapping, message):
    with pytest.raises(CraftError, match=rf"skill_mapping\.json.*({message})"):
        Skills(write(tmp_path, mapping), "matched", 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b" \n", "is empty"), (b"caf\xe9", "not UTF-8"), (b"PK\3\4\0", "not text"), (b"x" * 200_001, "200,000")],
    ids=["blank", "code page", "binary", "too long"],
)
def test_a_faulty_skill_is_named(tmp_path, content, message):
    (write(tmp_path) / "hats.md").write_bytes(content)
    with pytest.raises(CraftError, match=rf"hats\.md.*{message}"):
        Skills(tmp_path, "matched", 0)


def test_a_missing_folder_or_mapping_is_named(tmp_path):
    with pytest.raises(CraftError, match="gone is not a folder"):
        Skills(tmp_path / "gone", "matched", 0)
    with pytest.raises(CraftError, match=r"no readable file 'skill_mapping\.json'"):
        Skills(tmp_path, "matched", 0)


@pytest.mark.parametrize("name", ["../notes.md", "..\\notes.md", "{root}/notes.md", "link.md"])
def test_files_stay_inside_the_folder(tmp_path, name):
    (tmp_path / "notes.md").write_text("not a skill")
    folder = write(tmp_path / "skills", {"skill_files": {"general_skills": name.format(root=tmp_path)}})
    (folder / "link.md").symlink_to(tmp_path / "notes.md")
    with pytest.raises(CraftError, match="outside"):
        Skills(folder, "matched", 0)
