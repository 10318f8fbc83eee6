"""`cbm reproduce`."""


def test_reproduce_finds_only_the_known_disagreements(cbm, tmp_path, request):
    """Covers Tables 6.1 to 6.6, Figure 6.3 and every other printed figure."""
    status, rows, _ = cbm("reproduce", "--json", "--out", "page.md")
    assert status == 0
    assert len(rows) > 110
    for row in rows:
        if row["verdict"] == "differs, known":
            assert row["figure"].startswith(
                ("Optimal", "Table 3", "Table 2, type 1: fail", "Section 4: rounds")
            )
            assert "limits" not in row["figure"]
        else:
            assert row["verdict"].startswith("agrees") or row["source"].startswith("Tubes")

    def verdicts(page):
        cells = [line.split("|") for line in page.read_text().splitlines() if line.startswith("|")]
        return [(row[1], row[2], row[4]) for row in cells]

    committed = request.config.rootpath / "docs" / "reproduction.md"
    assert verdicts(tmp_path / "page.md") == verdicts(committed)
