from alsh.experiments.reports.claims import claims_text
from alsh.experiments.reports.tables import Table


def drops(name, dataset, drop):
    table = Table.from_paper(name)
    table.add((dataset, "alexnet", "thesis"), {"drop (points)": drop})
    return table


def test_each_claim_has_its_published_present_and_committed_figure(tmp_path):
    for profile, name, drop in (("long", "5.4", 7.0), ("cpu", "5.4", 9.0), ("cpu", "5.3", 2.0)):
        (tmp_path / profile).mkdir(exist_ok=True)
        text = drops(f"table-{name}", "cifar10", drop).csv()
        (tmp_path / profile / f"table-{name}.csv").write_text(text)
    now = [drops("table-5.3", "digits", 1.0), drops("table-5.4", "digits", 3.0)]

    def figures(profile, folder):
        lines = claims_text(now, profile, folder).splitlines()
        return [[c.strip() for c in line.split("|")[2:-1]] for line in lines if "| AlexNet" in line]

    assert figures("quick", tmp_path) == [
        ["0.71", "1.00", "2.00 (cpu)"],
        ["5.50", "3.00", "7.00 (long)"],
    ]
    assert figures("long", tmp_path)[1] == [
        "5.50",
        "3.00",
        "9.00 (cpu)",
    ]  # its own was just written
    assert figures("quick", tmp_path / "absent") == [["0.71", "1.00"], ["5.50", "3.00"]]
    assert claims_text(now[:1], "quick", tmp_path) == ""
