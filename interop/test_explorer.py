"""Getting around the explorer page: walking the cube, queries, links, downloads and signing in."""

import csv
import json
import re
import shlex
from collections import Counter
from random import Random
from xml.etree import ElementTree

import pytest
from playwright.sync_api import expect

from browsing import MARKUP, Server, download, expect_groups, group, press, rows, run, spots, write_table
from conftest import ROOT, Launcher

pytest_plugins = ["browsing"]

TOKEN = "open-sesame"
CITIES = {"Paris": "France", "Lyon": "France", "Rome": "Italy", "Milan": "Italy", "Oslo": "Norway"}
SPEC = """
name = "calls"
materialize.budget = "all"
vertices.firm = { source = "firms.csv", id = "Name" }

[vertices.person]
source = "people.csv"
id = "id"
dimensions = ["city", "country", "team"]
hierarchies = [["city", "country"]]
measures = ["avg(age)"]

[edges.calls]
source = "calls.csv"
from = { vertex = "person", column = "caller" }
to = { vertex = "person", column = "callee" }
dimensions = ["year"]
measures = ["sum(minutes)"]

[edges.works]
source = "people.csv"
from = { vertex = "person", column = "id" }
to = { vertex = "firm", column = "employer" }
"""

random = Random(1)
# The capital tells this column from the `name` of `graphcube.views`.
FIRMS = [{"Name": name} for name in ("Acme", "Bolt")]
PEOPLE = [
    {
        "id": number,
        "city": city,
        "country": CITIES[city],
        "team": random.choice(["ops", "lab", MARKUP, None]),
        "age": random.randint(20, 60),
        "employer": random.choice(FIRMS)["Name"],
    }
    for number, city in enumerate(random.choices(list(CITIES), k=400))
]
CALLS = [
    {
        "caller": a["id"],
        "callee": b["id"],
        "year": random.randint(2021, 2023),
        "minutes": random.randint(1, 9),
    }
    for a, b in (random.choices(PEOPLE, k=2) for _ in range(900))
]


def people(column, **wanted):
    return Counter(person[column] for person in PEOPLE if wanted.items() <= person.items())


def calls(column, **wanted):
    """By that column of both ends."""
    ends = [(call["caller"], call["callee"]) for call in CALLS if wanted.items() <= call.items()]
    return Counter((PEOPLE[a][column], PEOPLE[b][column]) for a, b in ends)


def serve(start, **env):
    return Server(start, SPEC, {"firms": FIRMS, "people": PEOPLE, "calls": CALLS}, **env)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Launcher(tmp_path_factory.mktemp("explorer")) as start:
        yield serve(start)


def test_the_binary_has_every_file_of_the_page(server, visit):
    page = visit(server.url)
    for file in (ROOT / "explorer/page").iterdir():
        response = page.request.get(
            server.url + ("" if file.name == "index.html" else f"explorer/{file.name}")
        )
        assert response.ok, file.name
        assert "default-src 'none'; script-src 'self';" in response.headers["content-security-policy"]


def test_it_opens_on_a_picture_with_its_version_and_route(server, visit):
    page = visit(server.url)
    expect_groups(page, {**people("country"), "firm": 2})
    expect(page.locator(".graph .link.loop")).to_have_count(3)
    expect(page.get_by_label("Version, route and time")).to_contain_text(
        re.compile(r"Version 1.*cuboid.*\d m?s")
    )
    group(page, "Italy").hover()
    expect(page.get_by_role("tooltip")).to_contain_text("avg_age")


def test_drill_down_roll_up_and_back(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    expect_groups(page, people("country"))
    before = spots(page)
    group(page, "France").click()
    press(page, "By city")
    expect_groups(page, people("city", country="France"))
    expect(page.locator(".badge.cuboid")).to_be_visible()
    group(page, "Lyon").click()
    press(page, "Roll up city")
    expect_groups(page, people("country"))
    assert spots(page) == before
    page.go_back()
    expect_groups(page, people("city", country="France"))
    page.go_back()
    group(page, "Italy").dblclick()
    expect_groups(page, people("city", country="Italy"))


def test_drill_down_by_keyboard(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls&is.country=Italy")
    expect_groups(page, people("country", country="Italy"))
    page.get_by_role("button", name="Export").focus()
    for key in ("Tab", "Enter", "Enter"):
        page.keyboard.press(key)
    expect_groups(page, people("city", country="Italy"))
    expect(page.locator(".graph .group:focus")).to_have_count(1)


def test_zoom_and_pan_and_fit(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    expect_groups(page, people("country"))
    france, before = group(page, "France"), spots(page)
    left = france.get_attribute("cx")
    for key in ("+", "Shift+ArrowLeft"):
        france.press(key)
        expect(france).not_to_have_attribute("cx", left)
        press(page, "Fit")
        expect(france).to_have_attribute("cx", left)
    assert spots(page) == before


@pytest.mark.parametrize("team", ["lab", None])
def test_slice(server, visit, team):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    press(page, "Add a slice", "team")
    page.get_by_role("checkbox", name=team or "NULL").check()
    press(page, "Apply")
    expect_groups(page, people("country", team=team))
    press(page, f"Remove team = {team or 'NULL'}")
    expect_groups(page, people("country"))


def test_steps_through_time_in_the_matrix(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    press(page, "Matrix", "Choose a dimension", "year")
    for year in (2021, 2022):
        press(page, "Next step")
        for (source, target), count in calls("country", year=year).items():
            expect(page.get_by_label(f"{source} to {target}, count {count}", exact=True)).to_be_visible()


def test_a_crossboid_as_a_table(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    press(page, "Table", "Make a crossboid", "city")
    expect(page.get_by_role("columnheader", name="dst_city")).to_be_visible()
    expected = Counter((PEOPLE[call["caller"]]["country"], PEOPLE[call["callee"]]["city"]) for call in CALLS)
    assert {(row[1], row[2]): int(row[3]) for row in rows(page, "Links")} == expected


def test_a_large_result_says_what_is_left_out(server, visit):
    page = visit(f"{server.url}#cube?by=id&only=calls")
    expect(page.locator(".graph .group")).to_have_count(60)
    expect(page.locator("footer")).to_contain_text(
        re.compile(r"the 60 busiest of 400 groups and \d+ of \d+ links, with \d+% of the edges")
    )


def test_a_shared_link_gives_the_same_picture(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    group(page, "France").dblclick()
    expect_groups(page, people("city", country="France"))
    page.get_by_role("combobox", name="Size").select_option("avg_age")
    expect(page.get_by_label("Paris, avg_age")).to_be_visible()
    other = visit(page.url)
    expect(other.get_by_label("Paris, avg_age")).to_be_visible()
    assert spots(other) == spots(page)


@pytest.mark.parametrize(
    ("address", "message", "way_out"),
    [
        ("by=planet", "the column “planet”", "Start over"),
        ("by=country&where=agee>1", "agee", "Start over"),
        ("by=country&only=calls&is.city=Atlantis", "No vertex passes", "Remove the slices"),
    ],
)
def test_a_link_with_no_picture_says_why(server, visit, address, message, way_out):
    page = visit(f"{server.url}#cube?{address}")
    expect(page.locator(".notice")).to_contain_text(message)
    press(page, way_out)
    expect(group(page, "France")).to_be_visible()


def test_a_lost_connection_can_be_tried_again(server, visit):
    page = visit(f"{server.url}#cube?by=country&only=calls")
    expect_groups(page, people("country"))
    page.context.set_offline(True)
    press(page, "Drill down to city")
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    page.context.set_offline(False)
    press(page, "Try again")
    expect_groups(page, {f"{CITIES[city]} · {city}": count for city, count in people("city").items()})


def test_a_query_and_its_link(server, visit):
    page = visit(f"{server.url}#query")
    run(page, "SELECT src_country, dst_country, count(*) FROM calls GROUP BY ALL")
    for one in (page, visit(page.evaluate("location.href"))):
        assert {(source, target): int(count) for source, target, count in rows(one)} == calls("country")
        expect(one.locator(".badge.cuboid")).to_be_visible()
    page.get_by_label("Base tables only").check()
    press(page, "Explain")
    expect(page.locator(".explained")).to_contain_text("Routebase")


def test_a_mistake_is_marked_in_place(server, visit):
    page = visit(f"{server.url}#query")
    run(page, "MATCH (a:person)\nRETURN a.contry")
    expect(page.get_by_role("alert")).to_contain_text("country")
    expect(page.locator(".editor mark")).to_contain_text("contry")


@pytest.mark.parametrize("language", ["SQL", "Cypher", "Short form", "SPARQL", "GOLAP"])
def test_the_examples_have_answers(server, visit, language):
    page = visit(f"{server.url}#query")
    examples = page.get_by_role("region", name=language).get_by_role("button")
    expect(examples.first).to_be_visible()
    for example in examples.all():
        example.click()
        expect(page.locator(".stage")).to_have_attribute("aria-busy", "false")
        assert page.locator(".problem:visible").all_text_contents() == []
        assert rows(page)


@pytest.mark.parametrize("form", ["Cypher", "Short form", "SQL", "SPARQL"])
def test_the_builder_writes_a_pattern(server, visit, form):
    page = visit(f"{server.url}#query")
    press(page, "Builder", "Label person", "Group by", "country", "Follow works")
    page.get_by_role("listitem", name="Step firm").get_by_role("button", name="Group by").click()
    press(page, "Name id")
    page.get_by_role("combobox", name="Write as").select_option(form)
    press(page, "Run")
    expected = Counter((person["country"], person["employer"]) for person in PEOPLE)
    assert {(country, firm): int(count) for country, firm, count in rows(page)} == expected


def test_the_builder_writes_paths_and_partitions(server, visit):
    page = visit(f"{server.url}#query")
    query, form = page.get_by_role("textbox", name="Query"), page.get_by_role("combobox", name="Write as")
    press(page, "Builder", "Label person", "Group by", "city")
    form.select_option("CC-partition")
    expect(query).to_have_value(re.compile(re.escape("""@CC-Partition 'node[type="person"].city'""")))
    page.get_by_label("Follow calls").get_by_text("calls").click()
    expect(page.get_by_role("alert")).to_contain_text("takes one label")
    form.select_option("PC-partition")
    expect(query).to_have_value(re.compile(re.escape("'?person (calls) ?person1'")))
    form.select_option("SPARQL")
    page.get_by_label("Repeat").check()
    expect(query).to_have_value(re.compile(re.escape("?person :calls+ ?person1")))


def test_sign_in(start, visit):
    page = visit(f"{serve(start, GRAPHCUBE_TOKEN=TOKEN).url}#cube?by=city&only=calls")
    page.get_by_label("Token").fill("a guess")
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_contain_text("did not accept")
    page.get_by_label("Token").fill(TOKEN)
    press(page, "Sign in")
    expect_groups(page, people("city"))
    assert TOKEN not in page.url
    page.reload()
    expect_groups(page, people("city"))
    press(page, "Sign out")
    expect(page.get_by_label("Token")).to_be_visible()
    expect(page.locator("body")).not_to_contain_text("Paris")


def test_markup_stays_text(server, visit):
    page = visit(f"{server.url}#cube?by=team&only=calls")

    def shown_in(place):
        expect(place).to_contain_text(MARKUP[:18])
        expect(page.locator("img[onerror]")).to_have_count(0)

    shown_in(page.locator(".graph"))
    shown_in(page.locator(".legend"))
    picture = ElementTree.fromstring(download(page, "Picture as SVG"))
    assert MARKUP[:18] in "".join(picture.itertext())
    assert not any(element.tag.endswith("img") for element in picture.iter())
    group(page, MARKUP).hover()
    shown_in(page.get_by_role("tooltip"))
    group(page, MARKUP).click()
    shown_in(page.get_by_role("dialog"))
    press(page, "Slice to this group")
    expect_groups(page, people("team", team=MARKUP))
    shown_in(page.get_by_role("heading", level=1))
    press(page, "Matrix")
    shown_in(page.locator(".matrix"))
    page.get_by_role("link", name="Query").click()
    run(page, f'SELECT DISTINCT team AS "{MARKUP}" FROM person')
    assert [MARKUP] in rows(page)
    shown_in(page.get_by_role("columnheader"))
    run(page, f'SELECT "{MARKUP}" FROM person')
    shown_in(page.get_by_role("alert"))


def test_downloads_and_the_command_agree(server, visit):
    permissions = ["clipboard-read", "clipboard-write"]
    page = visit(f"{server.url}#cube?by=city&only=calls&is.country=Italy", permissions=permissions)
    expect_groups(page, people("city", country="Italy"))
    groups = csv.DictReader(download(page, "Groups as CSV").decode().splitlines())
    assert {row["city"]: int(row["count"]) for row in groups} == people("city", country="Italy")
    assert download(page, "Picture as PNG").startswith(b"\x89PNG")
    press(page, "Export", "Copy the command")
    expect(page.locator("#toast")).to_have_text("Copied.")
    _, command, spec, *flags = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    printed = server.start.json(command, server.folder / spec, *flags)
    assert printed == json.loads(download(page, "Node-link JSON"))


def test_the_lattice_leads_to_its_graphs(server, visit):
    page = visit(f"{server.url}#lattice?of=person")
    stored = server.start.json("status", server.folder)["views"]
    assert sorted(row[0] for row in rows(page, "Stored views")) == sorted(view["name"] for view in stored)
    page.get_by_role("button", name=re.compile("^country: 3 rows")).click()
    expect_groups(page, people("country"))


def test_operations_show_staleness_and_refresh(start, visit):
    server = serve(start)
    write_table(server.folder / "calls.csv", CALLS[:100])
    page = visit(f"{server.url}#operations")
    expect(page.get_by_role("region", name="Sources")).to_contain_text("Stale")
    press(page, "Refresh now")
    expect(page.get_by_role("region", name="Sources")).to_contain_text("Up to date")
    expect(page.get_by_role("table", name="Versions").locator("tbody tr")).to_have_count(2)
    assert ["calls", "100"] in [[row[0], row[2]] for row in rows(page, "Tables")]


def test_a_narrow_dark_window(server, visit):
    page = visit(server.url, viewport={"width": 380, "height": 760}, color_scheme="dark")
    expect(group(page, "France")).to_be_in_viewport()
    assert page.locator("main").evaluate("main => main.scrollWidth <= innerWidth")
    expect(page.locator("body")).to_have_css("color-scheme", "dark")
    press(page, "Light")
    page.reload()
    expect(page.locator("body")).to_have_css("color-scheme", "light")
