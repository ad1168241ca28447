"""Choosing a file in the console, seeing how it was read, and being told what to do about it."""

import ast
import os
import re

import numpy as np
import pandas as pd
from playwright.sync_api import expect

import widecov
from tests.support.console import choose, downloaded_table, drawn, press, upload
from tests.support.data import ROOT, gaussian
from tests.support.files import workbook
from tests.support.server import Server
from widecov.estimation.options.requests import FitOptions

GOOD = "a,b,c\n1,2,3\n2,5,1\n4,3,8\n3,9,2\n7,1,1\n"
GENES = ROOT / "examples" / "genes.tsv"


def edit(path, text):
    path.write_text(text)
    later = path.stat().st_mtime + 5  # as a person takes some seconds
    os.utime(path, (later, later))


def test_edit_the_file_and_try_again(page, server, tmp_path):
    path = tmp_path / "mine.csv"
    path.write_text(GOOD.replace("5", "five"))
    page.goto(server.url)
    choose(page, "Choose a file", path)
    error = page.locator("#estimate-error")
    expect(error).to_contain_text("'five' at row 3, column 2")
    expect(page.locator("#preview th.faulty")).to_contain_text("bholds text")

    edit(path, GOOD)
    press(page, "Estimate")  # the browser may not read the new contents until they are chosen
    expect(error).to_contain_text("mine.csv has changed or moved since you chose it")
    choose(page, "Choose a file", path)
    expect(page.locator("#facts")).to_contain_text("samples5")
    expect(error).to_be_empty()
    expect(page.locator("#preview th.faulty")).to_have_count(0)

    edit(path, GOOD + "0,4,4\n")
    choose(page, "Choose a file", path)
    expect(page.locator("#facts")).to_contain_text("samples6")


def test_new_points_under_the_old_name_replace_the_scores(page, server, tmp_path):
    path = tmp_path / "new.csv"
    page.goto(server.url)
    upload(page, GOOD)
    drawn(page)
    rows = page.locator("#unusual tbody tr")
    for labels in ("xy", "pqr"):
        edit(path, "id,a,b,c\n" + "".join(f"{label},1,2,{ord(label)}.5\n" for label in labels))
        choose(page, "Choose new samples", path)
        expect(rows).to_have_count(len(labels))
        expect(rows.first).to_contain_text(labels[-1])
    edit(path, "id,a,b\nx,1,2\n")
    choose(page, "Choose new samples", path)
    expect(page.locator("#estimate-error")).to_contain_text("The file of new samples")
    expect(page.locator("#scores")).to_be_hidden()


def test_only_a_server_that_is_away_is_called_so(page, tmp_path):
    error = page.locator("#estimate-error")
    with Server(tmp_path, max_body_bytes=2**20) as server:
        page.goto(server.url)
        upload(page, GOOD + "1,2,3\n" * 2**21)
        expect(error).to_contain_text("bytes")
        page.route("**/v1/models?*", lambda route: route.abort("connectionreset"))
        upload(page, GOOD)
        expect(error).to_contain_text("The server is running, but this request was broken off")
        page.unroute("**/v1/models?*")
        page.fill("#key", "ключ")
        press(page, "Estimate")
        expect(page.locator("#errors")).to_contain_text("a character that no key can have")
        page.fill("#key", "")
        press(page, "Estimate")
        drawn(page)
    press(page, "Estimate")
    expect(page.locator("#errors")).to_contain_text("The server did not answer")


def test_a_click_leaves_a_column_out_and_it_is_then_not_scored(page, server):
    page.goto(server.url)
    page.select_option("#layout", "variables_by_samples")
    page.set_input_files("#file", GENES)
    expect(page.locator("#preview-note")).to_contain_text("21 samples of 60 variables")
    expect(page.locator("#preview-table tbody tr").first).to_contain_text("gene1777589.128.5")
    expect(page.locator("#preview-warnings")).to_contain_text("“Leave out” leaves them out")
    drawn(page)
    press(page, "Leave out: Length")
    expect(page.locator("#exclude")).to_have_value("Length")
    expect(page.locator("#preview-note")).to_contain_text("20 samples of 60 variables")
    expect(page.locator("#outdated")).to_be_visible()
    press(page, "Leave out: gene26")
    expect(page.locator("#preview-note")).to_contain_text("20 samples of 59 variables")
    press(page, "Leave out: gene26")
    expect(page.locator("#preview-note")).to_contain_text("20 samples of 60 variables")
    press(page, "Estimate")
    expect(page.locator("#facts")).to_contain_text("samples20")

    page.reload()  # so that the stored model alone knows what was left out
    press(page.locator("#models tr", has_text="your draft"), "Open")
    drawn(page)
    page.set_input_files("#points", GENES)
    expect(page.locator("#unusual tbody tr")).to_have_count(20)
    expect(page.locator("#points-note")).to_contain_text("The model left out Length")
    expect(page.locator("#scores")).not_to_contain_text("Length")
    assert "Length" not in downloaded_table(page, "Download the scores (CSV)").index
    page.get_by_label("Score the columns that the model left out").check()
    expect(page.locator("#unusual tbody tr").first).to_contain_text("Length")


def test_a_click_makes_a_covariate_of_text_or_of_numbers(page, server):
    frame = pd.DataFrame(gaussian(24, 5), columns=["a", "b", "age, years", "c*", "d"])
    frame["batch"] = list("xy") * 12
    frame[["a", "b"]] += 10 * (frame[["batch"]] == "x").to_numpy()
    page.goto(server.url)
    upload(page, frame.to_csv(index=False))
    expect(page.locator("#preview th.labels")).to_contain_text("batchlabels, left out")
    for click, count in (("Covariate: batch", 1), ("Covariate: age, years", 2)):
        press(page, click)
        expect(page.locator("#preview th.covariate")).to_have_count(count)
    press(page, "Leave out: c*")
    expect(page.locator("#preview-note")).to_contain_text("24 samples of 3 variables")
    press(page, "Estimate")
    expect(page.locator("#facts")).to_contain_text("variables3")
    page.select_option("#download-kind", "csv covariance")
    chosen = {"covariates": ["batch", "age, years"], "exclude": ["c*"]}
    expected = widecov.estimate(frame, method="blend", **chosen).covariance
    np.testing.assert_allclose(downloaded_table(page, "Download"), expected, rtol=1e-9)


def test_columns_that_are_named_by_numbers_are_not_taken_for_places(page, server):
    page.goto(server.url)
    page.get_by_text("Reading the file", exact=True).click()
    page.select_option("[name=header]", "true")
    upload(page, pd.DataFrame(gaussian(6, 4), list("abcdef"), [1, 2, 3, 4]).to_csv())
    for count, name in enumerate("32", 1):
        press(page, f"Leave out: {name}")
        expect(page.locator("#preview th.excluded")).to_have_count(count)
    expect(page.locator("#exclude")).to_have_value("3, 2")


def test_new_samples_are_read_from_the_same_sheet(page, server):
    def book(rows):
        return workbook(notes=[list("abc"), [9, 9, 9]], own=[list("abc"), *rows.tolist()])

    page.goto(server.url)
    page.get_by_text("Reading the file", exact=True).click()
    page.get_by_label("Sheet").fill("own")
    upload(page, book(gaussian(12, 3)))
    drawn(page)
    upload(page, book(gaussian(4, 3, seed=1)), control="#points")
    expect(page.locator("#unusual tbody tr")).to_have_count(4)


def test_the_example_resets_the_settings(page, server):
    page.goto(server.url)
    page.select_option("#method", "oas")
    page.select_option("#layout", "variables_by_samples")
    page.fill("#exclude", "Length")
    for part in ("What you already know", "More settings"):
        page.get_by_text(part).click()
    page.set_input_files("#exposures", ROOT / "examples" / "sectors.csv")
    page.get_by_label("Standardise").check()
    page.fill("#more", "ddof=3")
    press(page, "Use the example")
    expect(page.locator("#result-settings")).to_have_text("File: example.csv · Method: blend")
    expect(page.locator("#exclude")).to_have_value("")
    expect(page.locator("#exposures-name")).to_be_empty()


def test_messages_name_the_controls(page, server):
    page.goto(server.url)
    error = page.locator("#estimate-error")
    upload(page, "a,b,c\n1,2,3\n")
    expect(error).to_contain_text("set “Rows are: variables”")
    upload(page, GOOD.replace("5", ""))
    expect(error).to_contain_text("“fill with the mean” or “fill from the other variables”")
    upload(page, GOOD.replace("5", "index=true"))
    expect(error).to_contain_text("'index=true' at row 3")  # the file's own text stays as it is
    expect(error).to_contain_text("list it in “Markers of gaps” (under Reading the file)")
    upload(page, GOOD.replace("5", "-99.99") + "2,3,4\n5,1,7\n3,2,2\n6,4,5\n")
    expect(page.locator("#warnings")).to_contain_text("“Markers of gaps: -99.99” (under Reading")
    upload(page, "")
    expect(error).to_have_text("The file is empty. Send a matrix.")


def messages_in_source():
    """Each text that the code behind a fit could put in a message, with a 1 for every field."""
    for folder in ("core", "estimation", "formats", "tables"):
        for path in (ROOT / "app" / "widecov" / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_text())))
            skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr | ast.keyword)}
            for node in nodes:
                parts = node.values if isinstance(node, ast.JoinedStr) else [node]
                texts = [p.value if isinstance(p, ast.Constant) else " 1" for p in parts]
                if isinstance(node, ast.JoinedStr | ast.Constant) and id(node) not in skipped:
                    skipped |= set(map(id, parts))
                    yield "".join(map(str, texts))


def test_no_message_of_the_servers_speaks_of_curl_or_of_an_option_that_has_a_control(page, server):
    page.goto(server.url)
    expect(page.locator("#method")).to_have_value("blend")
    controls = page.eval_on_selector_all("#estimate-form [name]", "all => all.map(c => c.name)")
    assert {*controls} - {"prior", "coordinates", "exposures"} < FitOptions.model_fields.keys()
    names = "|".join(controls)
    for_programs = re.compile(rf"curl|--data-binary|`({names})`|(?<![\w(])({names})=[a-z]")
    messages = [text for text in messages_in_source() if for_programs.search(text)]
    assert len(messages) > 100
    reworded = page.evaluate(
        """async (texts) => {
            const { reword } = await import(new URL("wording.js", document.scripts[0].src));
            return texts.map(reword);
        }""",
        messages,
    )
    typed = re.compile(r"\S+ in “Other options”")
    assert not [text for text in reworded if for_programs.search(typed.sub("", text))]
