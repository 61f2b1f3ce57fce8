"""The review page in a browser, from the run that writes it to the changes that it leads to."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from firms import MONEY, SLIPS, chain, shops
from typer.testing import CliRunner

from dask_outliers.report import findings, plots
from dask_outliers_cli import app

SCRIPT = "</script><script>window.ran=1</script>"
IMAGE = '"><img src=x onerror="window.ran=1">'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "overview", lambda frame, model: {})


def call(words):
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output


def opened(tab, frame, *options):
    frame.to_csv("shops.csv", index=False)
    call(["run", "shops.csv", "--out", "out", *options])
    tab.goto(Path("out/review.html").resolve().as_uri())


def saved_and_applied(tab, out="out-reviewed"):
    """The changes, after the page's own command."""
    with tab.expect_download() as download:
        tab.keyboard.press("Control+s")
    download.value.save_as(download.value.suggested_filename)
    call(shlex.split(tab.inner_text("#command"))[1:])
    return pd.read_csv(f"{out}/changes.csv", dtype=str, keep_default_na=False)


def names(tab):
    return tab.locator("#list span:nth-child(2)").all_text_contents()


def test_three_records_are_decided_by_keyboard_and_survive_a_reload(tab):
    frame = shops()
    opened(tab, frame)
    clean = frame[MONEY].copy()
    for row, name in SLIPS.items():
        clean.loc[row, name] /= 1000
    effects = ((frame[MONEY] - clean) / clean.sum()).max(axis=1).nlargest(3)
    assert names(tab) == frame["shop"][effects.index].tolist()
    first, second, _ = effects.index
    assert f"+{effects.iloc[0]:.1%}" in tab.inner_text("#left")
    assert "power of ten" in tab.inner_text("#cells")
    assert "expected" in tab.inner_text("#cells")

    tab.keyboard.press("a")
    assert f"+{effects.iloc[0]:.1%}" not in tab.inner_text("#left")
    tab.keyboard.press("n")
    tab.keyboard.type('asked, said "ok"\n')
    tab.keyboard.press("s")
    tab.keyboard.type("ask\n")  # no number, and no shortcut while typing
    assert tab.inner_text("#progress") == "1 of 3 decided"
    tab.keyboard.press("Control+a")
    tab.keyboard.type("4,321.5\n")
    tab.keyboard.press("k")
    tab.reload()
    assert tab.inner_text("#progress") == "3 of 3 decided"
    assert set(tab.locator("#left td").all_inner_texts()) == {"0%"}

    changes = saved_and_applied(tab).set_index("shop")
    assert sorted(changes.index) == sorted(frame["shop"][[first, second]])
    accepted, typed = (changes.loc[frame["shop"][row]] for row in (first, second))
    assert float(accepted["new"]) == pytest.approx(clean.loc[first, SLIPS[first]])
    assert typed[["variable", "new", "note"]].tolist() == [
        SLIPS[second],
        "4321.5",
        'asked, said "ok"',
    ]
    assert not pd.read_csv("out-reviewed/scores.csv")["outlier"].any()


def test_a_decision_can_be_undone_and_any_cell_can_be_set(tab):
    opened(tab, shops())
    tab.get_by_role("button", name="Accept").click()
    tab.keyboard.press("ArrowLeft")
    tab.keyboard.press("u")
    assert tab.inner_text("#progress") == "0 of 3 decided"
    other = tab.locator("#cells tbody tr:not(.open, .controls) th").first
    name = other.inner_text()
    other.click()
    tab.get_by_label(f"New value of {name}").fill("17")
    assert saved_and_applied(tab)[["variable", "new"]].to_numpy().tolist() == [[name, "17"]]


def test_a_second_round_adds_to_the_first_and_may_correct_it(browser):
    tab = browser.new_page()
    frame = shops()
    frame.loc[11, "sales"] *= 100
    opened(tab, frame)
    Path("decisions.csv").write_text(
        "shop,variable,decision,new_value\n0011,rent,set,5\n0005,rent,set,6"
    )
    call(shlex.split(tab.inner_text("#command"))[1:])
    tab.goto(Path("out-reviewed/review.html").resolve().as_uri())
    tab.locator("#list button", has_text="0011").click()
    tab.locator("#cells th", has_text="rent").click()
    tab.get_by_label("New value of rent").fill("700")
    changes = saved_and_applied(tab, "out-reviewed-reviewed")
    assert dict(zip(changes["shop"], changes["new"], strict=True)) == {"0005": "6", "0011": "700"}
    tab.close()


def test_the_work_outlasts_a_run_on_a_file_with_other_rows(tab):
    opened(tab, shops())
    tab.keyboard.press("k")
    opened(tab, shops()[3:], "--overwrite")
    assert tab.inner_text("#progress") == "1 of 3 decided"


def test_users_text_stays_text_on_the_page_and_in_the_file(tab):
    frame = shops().assign(remark=IMAGE).rename(columns={"rent": "=SUM(A1)", "stock": SCRIPT})
    frame.loc[list(SLIPS), "shop"] = [SCRIPT, "=1+1", IMAGE]
    opened(tab, frame, "--id", "shop")
    assert set(names(tab)) == {SCRIPT, "=1+1", IMAGE}
    assert IMAGE in tab.inner_text("#others")
    for _ in SLIPS:
        tab.keyboard.press("n")
        tab.keyboard.type(f"@{IMAGE}\n")
        tab.keyboard.press("a")
    tab.reload()
    counts = "[typeof window.ran, document.scripts.length, document.images.length]"
    assert tab.evaluate(counts) == ["undefined", 2, 0]
    changes = saved_and_applied(tab)
    assert set(changes["shop"]) == {SCRIPT, "'=1+1", IMAGE}
    assert set(changes["note"]) == {f"'@{IMAGE}"}
    cells = pd.read_csv("decisions.csv", dtype=str, keep_default_na=False).to_numpy().ravel()
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


def test_it_shows_the_history_and_the_failed_rules_of_a_stated_number(tab, monkeypatch):
    monkeypatch.setattr(findings, "MAX_RECORDS", 2)
    frame = chain()
    frame.loc[[12, 303, 604], "rent"] *= np.array([1e5, 100, 100])
    opened(tab, frame, "--id", "shop", "--period", "year", "--bounds", "rent=0:1e7")
    assert "The 2 of " in tab.inner_text("#scope")
    assert names(tab)[0] == "2, 2003"
    assert "rent_max" in tab.inner_text("#failed")
    assert tab.locator("#cells thead .n").all_inner_texts() == list(map(str, range(2001, 2006)))
    shown = tab.locator("#cells tbody tr").first.locator(".n").all_inner_texts()
    assert [float(x.replace(",", "")) for x in shown] == pytest.approx(
        frame["rent"][10:15].tolist()
    )
    tab.keyboard.press("a")
    assert saved_and_applied(tab)[["shop", "year"]].to_numpy().tolist() == [["2", "2003"]]
