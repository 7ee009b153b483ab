"""`fedlogit --help` groups the commands by who uses them."""

import re

import typer
from typer.testing import CliRunner

from fedlogit.cli import build


def test_every_command_is_listed_once_under_its_users():
    sections = CliRunner().invoke(build(), ["--help"]).output.split("\n\n")
    groups = {
        section.partition(":")[0]: re.findall(r"^  (\S+)", section, re.MULTILINE)
        for section in sections
        if section.startswith("For ")
    }
    listed = [name for names in groups.values() for name in names]
    assert sorted(listed) == sorted(typer.main.get_command(build()).commands)
    assert "fit" in groups["For an analyst, with files on this machine"]
    assert "approve" in groups["For whoever decides what a site shares"]
