import json

from click.testing import CliRunner

from sketchpipe.app._cli.sketch import command


def test_a_repeated_column_flag_adds_to_the_earlier_one(tmp_path):
    (path := tmp_path / "d.csv").write_text("a,b,x,y,z\nweb,443,1,2,3\n")

    def sketch(*flags):
        return json.loads(CliRunner().invoke(command, [str(path), "--json", *flags]).stdout)

    assert sketch("--item-column", "a", "--item-column", "b")["items"][0]["item"] == "web/443"
    assert sketch("--columns", "x", "--columns", "y")["total_weight"] == 5
    assert sketch("--exclude", "b", "--exclude", "y")["total_weight"] == 10
