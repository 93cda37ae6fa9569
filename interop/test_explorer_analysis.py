"""What an analyst reads off the explorer page, against sums over the rows of a small graph of trade."""

import json
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from random import Random
from urllib.parse import urlsplit
from xml.etree import ElementTree

import pytest
from playwright.sync_api import expect

from browsing import MARKUP, Server, download, group, press, rows, run, write_table
from conftest import Launcher

pytest_plugins = ["browsing"]

SPEC = """
materialize.budget = "all"
checks.assert = ["SELECT count(*) = 0 FROM ships WHERE tons < 0"]
vertices.port = { source = "ports.csv", id = "id", dimensions = ["land", "deep"] }

[edges.ships]
source = "ships"
from = { vertex = "port", column = "origin" }
to = { vertex = "port", column = "goal" }
dimensions = ["day", "cargo"]
measures = ["sum(tons)", "avg(tons)"]
"""

# Two blocs trade within themselves. Hub has one port and trades with all, and Isles has many ports and one route.
random = Random(2)
BLOCS = [[f"{bloc}-{number}" for number in range(32)] for bloc in ("east", "west")]
LANDS = ["Hub", *["Isles"] * 30, *(land for bloc in BLOCS for land in bloc * 2)]
PORTS = [{"id": at, "name": f"Port {at}", "land": land, "deep": at % 3 == 0} for at, land in enumerate(LANDS)]
PORTS[0]["name"], PORTS[1]["name"], PORTS[2]["name"], PORTS[3]["name"] = "Jebel", MARKUP, "Twin", "Twin"
DAYS = ["2025-01-30", "2025-01-31", "2025-02-01", "2025-02-05"]
ROUTES = [
    *[(0, at) for at in range(31, len(PORTS))],
    (1, 0),
    *[(2, 3)] * 600,
    *(
        tuple(random.sample([port["id"] for port in PORTS if port["land"] in bloc], 2))
        for bloc in BLOCS
        for _ in range(900)
    ),
]
SHIPS = [
    {
        "origin": origin,
        "goal": goal,
        "day": random.choice(DAYS),
        "cargo": random.choice(["ore", "tea"]),
        "tons": random.randint(1, 5000),
    }
    for route in ROUTES
    for origin, goal in (route, route[::-1])
]
ENDLESS = "SELECT max(tons + value) FROM ships, range(1000000000000000)"


def serve(start, spec=SPEC):
    return Server(start, spec, {"ports": PORTS, "ships/1": SHIPS})


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Launcher(tmp_path_factory.mktemp("trade")) as start:
        yield serve(start)


def ships(source=None, target=None):
    return [
        ship
        for ship in SHIPS
        if source in (None, LANDS[ship["origin"]]) and target in (None, LANDS[ship["goal"]])
    ]


def labels(page, selector):
    expect(page.locator(selector).first).to_be_attached()
    return page.locator(selector).evaluate_all("all => all.map(shape => shape.ariaLabel)")


def choose(page, name, option):
    page.get_by_role("combobox", name=name, exact=True).select_option(option)


def find(page, text, name):
    press(page, "Find")
    page.get_by_role("searchbox").fill(text)
    expect(page.get_by_role("dialog")).to_contain_text(name)
    expect(page.get_by_role("dialog")).not_to_contain_text("Looking")
    page.get_by_role("dialog").get_by_role("button", name=name).first.click()


def cells(page):
    """Each cell's label with the text that is written on it, which must lie within it."""
    expect(page.locator(".matrix .cell").first).to_be_attached()
    return dict(
        page.locator(".matrix .cell").evaluate_all("""all => all.map(cell => {
            const text = [cell.nextSibling, cell.nextSibling?.nextSibling].find(next => !next?.matches(".kind"));
            const fits = text?.matches(".value") && text.getBBox().width <= cell.getBBox().width;
            return [cell.ariaLabel, fits ? text.textContent : null];
        })""")
    )


def test_groups_are_picked_by_their_links_and_links_in_pairs(server, visit):
    page = visit(f"{server.url}#cube?by=land")
    expect(group(page, "Hub")).to_be_visible()
    expect(group(page, "Isles")).to_have_count(0)
    pairs = {tuple(label.split(",")[0].split(" → ")) for label in labels(page, ".link:not(.loop)")}
    assert 200 <= len(pairs) <= 240 and pairs == {pair[::-1] for pair in pairs}
    choose(page, "Pick", "size")
    expect(group(page, "Isles")).to_be_visible()
    expect(group(page, "Hub")).to_have_count(0)


def test_the_commands_picture_is_picked_likewise(server):
    file = server.folder / "picture.svg"
    assert server.start("graph", server.folder, "--by", "land", "--output", file).popen.wait() == 0
    picture = ElementTree.parse(file).getroot()
    texts = [text.text for text in picture.iterfind(".//{*}text")]
    assert "Hub" in texts and "Isles" not in texts
    titles = [title.text.splitlines()[0] for title in picture.iterfind(".//{*}title")]
    pairs = {tuple(re.findall(r"Hub|(?:east|west)-\d+", title)) for title in titles}
    pairs = {pair for pair in pairs if len(pair) == 2}
    assert len(pairs) > 200 and pairs == {pair[::-1] for pair in pairs}


def test_vertices_go_by_their_names(server, visit):
    page = visit(f"{server.url}#cube?by=land&top=150")
    group(page, "Isles").click()
    press(page, "By each port")
    for name in (MARKUP, "Twin (2)", "Twin (3)", "Port 4"):
        expect(group(page, name)).to_be_visible()
    choose(page, "Name", "id")
    expect(group(page, "port 4")).to_be_visible()


def test_a_group_that_is_left_out_can_be_found(server, visit):
    page = visit(f"{server.url}#cube?by=land")
    expect(group(page, "Hub")).to_be_visible()
    find(page, "isl", "Isles")
    expect(page.locator(".group.picked")).to_have_attribute("aria-label", "Isles, count 30")
    assert {"Isles → Hub, count 1", "Hub → Isles, count 1"} <= set(labels(page, ".link.near"))
    press(page, "Close")
    expect(group(page, "Isles")).to_have_count(0)


def test_a_vertex_can_be_found_and_its_edges_followed(server, visit):
    page = visit(f"{server.url}#cube?by=land&is.land=Hub")
    find(page, "onerror=alert('x", MARKUP)
    expect(page.get_by_label(f"{MARKUP} → Jebel, count 1")).to_be_attached()
    expect(page.locator(".group")).to_have_count(2)
    press(page, "Rows")
    assert rows(page, "Rows") == [["1", MARKUP, "Isles", "false"]]
    group(page, "Jebel").click()
    press(page, "Edges to here")
    expect(page.locator("footer")).to_contain_text(f"and {len(ships(target='Hub'))} links.")
    expect(page.get_by_role("heading", level=1)).to_contain_text("target = Jebel")


def test_the_rows_behind_a_link(server, visit):
    page = visit(f"{server.url}#cube?by=land&show=matrix&is.cargo=tea&rank=size")
    page.get_by_label(re.compile("^Isles to Isles")).click()
    press(page, "Its rows")
    expected = [ship for ship in ships("Isles", "Isles") if ship["cargo"] == "tea"]
    expect(page.locator(".pane")).to_contain_text(f"{len(expected)} rows.")
    with page.expect_download() as saved:
        press(page, "Save as CSV")
    lines = [line.split(",")[:5] for line in saved.value.path().read_text().splitlines()[1:]]
    assert sorted(lines) == sorted([str(value) for value in ship.values()] for ship in expected)

    press(page, "Remove cargo = tea")
    expect(page.locator(".pane")).to_contain_text("1,000 of 1,200 rows.")
    choose(page, "Take", "tons")
    most = sorted((ship["tons"] for ship in ships("Isles", "Isles")), reverse=True)
    assert [int(row[4]) for row in rows(visit(page.url), "Rows")] == most[:100]


def test_the_matrix_shows_every_number_with_totals_and_shares(server, visit):
    page = visit(f"{server.url}#cube?by=land&show=matrix&weight=sum_tons")
    shown = cells(page)
    assert all(shown.values())
    assert (
        page.locator(".matrix").bounding_box()["width"] > 0.9 * page.locator(".stage").bounding_box()["width"]
    )
    lands = [label.removeprefix("To ") for label in labels(page, ".heading") if label.startswith("To ")]
    tons = Counter()
    for ship in SHIPS:
        source, target = (
            LANDS[ship[end]] if LANDS[ship[end]] in lands else "Others" for end in ("origin", "goal")
        )
        for pair in ((source, target), (source, "All"), ("All", target), ("All", "All")):
            tons[pair] += ship["tons"]
    assert set(shown) == {f"{a} to {b}, sum_tons {total:,}" for (a, b), total in tons.items()}

    press(page, "Shares of a row")
    expect(page.locator(".legend")).to_contain_text("Share")
    shown = cells(page)
    for (a, b), total in tons.items():
        if b != "All":
            share = float(shown[f"{a} to {b}, sum_tons {total:,}"].strip("≈%"))
            assert share == pytest.approx(100 * total / tons[a, "All"], abs=0.5)

    choose(page, "Weight", "avg_tons")
    expect(page.locator("footer")).to_contain_text("avg_tons does not add up")
    assert not any("All" in label for label in cells(page))


def test_split_cells_keep_their_numbers(server, visit):
    shown = cells(visit(f"{server.url}#cube?by=deep&by=cargo&show=matrix"))
    counts = Counter((PORTS[s["origin"]]["deep"], PORTS[s["goal"]]["deep"], s["cargo"]) for s in SHIPS)
    inner = [text for label, text in shown.items() if "All" not in label]
    assert sorted(inner) == sorted(f"{count:,}" for count in counts.values())


def test_an_undirected_edge_counts_once_in_the_grand_total(start, visit):
    server = serve(start, SPEC + "directed = false")
    page = visit(f"{server.url}#cube?by=land&show=matrix")
    assert {f"All to All, count {len(SHIPS):,}", f"Hub to All, count {2 * len(ships('Hub'))}"} <= set(
        cells(page)
    )
    page.get_by_label("From Hub").click()
    press(page, "Over time")
    days = Counter(ship["day"] for ship in ships("Hub") + ships(target="Hub"))
    assert labels(page, ".chart circle") == [f"its edges, {day}: {days[day]}" for day in DAYS]


def test_a_cluster_keeps_its_colour(server, visit):
    def colours(show, selector):
        shapes = visit(f"{server.url}#cube?by=land&show={show}").locator(selector)
        expect(shapes.first).to_be_attached()
        read = "all => all.map(one => [one.ariaLabel, getComputedStyle(one.firstChild ?? one).fill])"
        return {re.sub("^From |^To |,.*", "", name): fill for name, fill in shapes.evaluate_all(read)}

    graph, matrix = colours("graph", ".group"), colours("matrix&top=8", ".heading")
    assert matrix.items() <= graph.items() and len(matrix) == 8
    east, west = ({graph[land] for land in bloc if land in graph} for bloc in BLOCS)
    assert len(east) == len(west) == 1 and east != west


def test_a_group_and_a_link_over_time(server, visit):
    page = visit(f"{server.url}#cube?by=land&weight=sum_tons&step=day&at={DAYS[0]}")
    group(page, "Hub").click()
    press(page, "Over time")
    assert labels(page, ".chart circle") == [
        f"{name}, {day}: {sum(ship['tons'] for ship in some if ship['day'] == day):,}"
        for name, some in (("from here", ships("Hub")), ("to here", ships(target="Hub")))
        for day in DAYS
    ]
    expect(page.locator(".pane .badge")).to_have_text("cuboid")
    # The days with no ships are 0 in a sum, and a gap in an average.
    line = page.locator(".series").first
    assert line.get_attribute("d").count("M") == 1
    choose(page, "Measure", "avg_tons")
    expect(line).to_have_attribute("d", re.compile("M.*M"))

    page = visit(f"{server.url}#cube?by=land&show=matrix&rank=size")
    page.get_by_label(re.compile("^Isles to Isles")).click()
    press(page, "Over time")
    choose(page, "Every", "month")
    expect(page.locator(".chart circle")).to_have_count(2)
    page.locator(".chart").press("End")
    february = sum(ship["day"] >= "2025-02" for ship in ships("Isles", "Isles"))
    expect(page.get_by_role("tooltip")).to_have_text(f"2025-02-01edges{february}")


@pytest.mark.parametrize(
    ("query", "form", "marks", "expected"),
    [
        (
            "SELECT src_land, dst_land, count(*) FROM ships WHERE src_land = 'Isles' GROUP BY ALL",
            "Graph",
            ".link",
            ["Isles → Hub, count(*) 1", "Within Isles, count(*) 1,200"],
        ),
        (
            "MATCH (a:port)-->(b:port) WHERE a.id < 4 AND b.id < 4 RETURN a.id, b.id, count(*) AS n",
            "Graph",
            ".link",
            ["0 → 1, n 1", "1 → 0, n 1", "2 → 3, n 600", "3 → 2, n 600"],
        ),
        (
            "SELECT day, cargo, count(*) AS n FROM ships GROUP BY ALL",
            "Line",
            ".chart circle",
            [
                f"{cargo}, {day}: {n}"
                for (cargo, day), n in Counter((s["cargo"], s["day"]) for s in SHIPS).items()
            ],
        ),
        (
            "SELECT name, count(*) - 2 AS n FROM port WHERE id < 4 GROUP BY 1",
            "Bars",
            ".bar-row",
            ["Jebel: -1", f"{MARKUP}: -1", "Twin: 0"],
        ),
    ],
    ids=["ends", "ids", "time", "category"],
)
def test_a_result_is_drawn_by_its_shape(server, visit, query, form, marks, expected):
    page = visit(f"{server.url}#query")
    run(page, query)
    expect(page.get_by_role("button", name=form, exact=True)).to_have_attribute("aria-pressed", "true")
    assert sorted(labels(page, marks)) == sorted(expected)
    assert len(rows(page)) == len(expected)
    assert not ElementTree.fromstring(download(page, "Picture as SVG")).findall(".//{*}img")


def test_another_picture_does_not_run_the_query_again(server, visit):
    page = visit(f"{server.url}#query")
    run(page, "SELECT cargo, max(tons) AS most, count(*) AS n FROM ships GROUP BY 1 ORDER BY 1")
    expect(page.locator(".bar-row")).to_have_count(2)
    page.context.set_offline(True)
    choose(page, "Measure", "most")
    most = max(ship["tons"] for ship in SHIPS if ship["cargo"] == "ore")
    expect(page.get_by_label(f"ore: {most:,}")).to_be_visible()
    press(page, "Table only")
    expect(page.locator(".bar-row")).to_have_count(0)
    page.context.set_offline(False)
    run(page, "SELECT * FROM ships LIMIT 20")
    expect(page.get_by_role("columnheader", name="dst_land")).to_be_visible()
    expect(page.locator(".drawing")).to_be_hidden()


def test_the_columns_are_listed(server, visit):
    page = visit(f"{server.url}#query")
    page.get_by_role("textbox", name="Query").fill("SELECT")
    press(page, "Columns", "dst_land dimension · Text")
    expect(page.get_by_role("textbox", name="Query")).to_have_value("SELECT dst_land")


def add_filter(page, step, column, test, value):
    page.get_by_role("listitem", name=f"Step {step}", exact=True).get_by_role("button", name="Filter").click()
    press(page, column)
    choose(page, "Test", test)
    if value is not None:
        page.get_by_label("Value").fill(value)
    press(page, "Apply")


def expect_count(page, forms, count):
    for form in forms:
        choose(page, "Write as", form)
        press(page, "Run")
        expect(page.locator(".stage")).to_have_attribute("aria-busy", "false")
        assert page.locator(".problem:visible").all_text_contents() == [], form
        assert rows(page) == [[str(count)]], form


def test_the_builder_filters_vertices_and_edges(server, visit):
    page = visit(f"{server.url}#query")
    press(page, "Builder", "Label port")
    add_filter(page, "port", "name", "<>", MARKUP)
    add_filter(page, "port", "deep", "=", "false")
    count = sum(port["name"] != MARKUP and not port["deep"] for port in PORTS)
    expect_count(page, ["Cypher", "Short form", "SQL", "SPARQL"], count)

    page.get_by_label("Follow ships").get_by_text("ships").click()
    add_filter(page, "port1", "tons", ">=", "2500")
    add_filter(page, "port1", "day", "<", DAYS[2])
    add_filter(page, "port1", "land", "contains", "st-1")
    add_filter(page, "port1", "cargo", "is not null", None)
    count = sum(
        ship["origin"] % 3 > 0
        and ship["tons"] >= 2500
        and ship["day"] < DAYS[2]
        and "st-1" in LANDS[ship["goal"]]
        for ship in SHIPS
    )
    expect_count(page, ["Cypher", "SQL", "SPARQL"], count)
    add_filter(page, "port", "land", "is null", None)
    expect_count(page, ["Cypher", "SQL", "SPARQL"], 0)
    choose(page, "Write as", "PC-partition")
    expect(page.get_by_role("alert")).to_contain_text("takes no filters")


def test_the_morning_after(start, visit):
    server = serve(start)
    page = visit(f"{server.url}#operations")
    night = [{**SHIPS[0], "origin": 2, "goal": 31}, *[{**SHIPS[0], "origin": 0, "goal": 31}] * 3]
    write_table(server.folder / "ships/2.csv", night)
    press(page, "Refresh now")
    history = page.get_by_role("table", name="Refreshes").locator("tbody tr")
    expect(history).to_have_count(2)
    _, outcome, version, time, edges, _, changes, checks = rows(page, "Refreshes")[0]
    assert (outcome, version, edges) == ("incremental", "2", "4") and re.fullmatch(r"[\d.]+ m?s", time)
    assert (
        "ships: 1 file added" in changes
        and checks == "✓ assert: SELECT count(*) = 0 FROM ships WHERE tons < 0"
    )

    write_table(server.folder / "ships/3.csv", [{**SHIPS[0], "tons": -1}])
    press(page, "Refresh now")
    expect(history.first).to_contain_text(re.compile("failed.*✗ assert: .*tons < 0"))

    gone = [ship for ship in SHIPS if (ship["origin"], ship["goal"]) not in [(1, 0), (0, 32)]]
    write_table(server.folder / "ships/1.csv", gone)
    (server.folder / "ships/3.csv").unlink()
    press(page, "Refresh now")
    expect(page.get_by_role("region", name="Version", exact=True)).to_contain_text("Version3")
    page.locator('a[href="#cube?since=2"]').click()
    assert sorted(labels(page, ".link")) == ["Hub → east-1, count -1", "Isles → Hub, count -1"]

    press(page, "Changes")
    page.get_by_role("button", name="Since version 1").click()
    expect(page.locator("footer")).to_contain_text("0 vertices, +2 edges. 1 link is new and 1 gone.")
    press(page, "Matrix")
    assert cells(page)["Hub to All, count +2"] == "+2"
    press(page, "Table")
    assert sorted(row[1:7] for row in rows(page, "Links")) == [
        ["Hub", "east-0", "more", "+3", "+150%", "5"],
        ["Hub", "east-1", "less", "-1", "-50%", "1"],
        ["Isles", "Hub", "gone", "-1", "-100%", "0"],
        ["Isles", "east-0", "new", "+1", "", "1"],
    ]
    page.goto(f"{server.url}#cube?by=land&is.land=west-0&since=last")
    expect(page.locator(".notice")).to_contain_text("No changes")


def test_a_slow_query_is_cancelled_and_explained(server, visit):
    text = f"{ENDLESS} -- {MARKUP}"

    def ask():
        connection = HTTPConnection(urlsplit(server.url).netloc, timeout=120)
        connection.request("POST", "/api/query", json.dumps({"query": text}))
        return json.load(connection.getresponse())

    page = visit(f"{server.url}#operations")
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(ask)
        running = page.get_by_role("table", name="Running queries")
        expect(running).to_contain_text(text)
        expect(running).to_contain_text(re.compile(r"\d sCancel"))
        press(page, "Cancel")
        assert "cancelled by an operator" in answer.result()["error"]
    expect(page.get_by_role("region", name="Running queries")).to_contain_text("No query is running")
    slow = page.get_by_role("table", name="Slow queries").get_by_role("row").filter(has_text=text)
    expect(slow).to_contain_text("cancelled")
    reason = server.start.json("query", server.folder, ENDLESS, "--explain")["reason"]
    expect(slow).to_contain_text(f"base {reason}")
    slow.get_by_role("link", name="Explain").click()
    expect(page.locator(".explained")).to_contain_text(reason)
