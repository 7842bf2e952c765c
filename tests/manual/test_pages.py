"""The README and the docs are true to the product: their examples run, and their links lead somewhere."""

import re
import tomllib

import pytest
import typer.main

from packwatch import estimators
from packwatch.cell.reading import parse_model
from packwatch.cli import _build
from packwatch.common.validation import checked
from packwatch.daemon.config import Config
from packwatch.signals.profile import Profile, load_profile
from tests.manual.pages import PAGES, ROOT, anchors, blocks, commands, commands_in, prose
from tests.manual.reader import Reader

COMMANDS = typer.main.get_command(_build()).commands
A_PACK = {"name": "rig", "cells": 96, "model": "nmc", "capacity_ah": 60}


def each_page(having=lambda page: True):
    return pytest.mark.parametrize("page", list(filter(having, PAGES)), ids=lambda page: page.stem)


def runnable(page):
    return [each for each in commands(page) if each.words[0] in ("packwatch", "curl") and not each.needs_more]


@each_page()
def test_command_lines_parse(page):
    for command in commands(page):
        program, *words = command.words
        if program == "packwatch" and words[0] not in ("--help", "--version"):
            assert words[0] in COMMANDS, str(command)
            if "--help" not in words:
                COMMANDS[words[0]].make_context(words[0], words[1:])


@each_page()
def test_commands_and_flags_in_the_text_exist(page):
    flags = {name: {flag for p in command.params for flag in p.opts} for name, command in COMMANDS.items()}
    for quoted in re.findall(r"`((?:packwatch )?[a-z][a-z-]* [^`]*)`", prose(page)):
        if quoted.startswith("packwatch ") or quoted.split()[0] in COMMANDS:
            name, *words = next(commands_in(quoted.removeprefix("packwatch "))).words
            assert name in (*COMMANDS, "--help", "--version"), quoted
            assert {word for word in words if word.startswith("--")} <= {"--help", *flags.get(name, ())}, (
                quoted
            )


@each_page(lambda page: blocks(page, "toml"))
def test_toml_is_a_valid_configuration_model_or_profile(page):
    for block in blocks(page, "toml"):
        document = tomllib.loads(block)
        if "version" in document:
            parse_model(document, page)
        elif "format" in document:
            checked(Profile, document, page.name)
        else:
            if isinstance(packs := document.get("packs", {}), dict):  # Only some tables of a pack are shown.
                document["packs"] = [A_PACK | packs]
            for pack in checked(Config, document, page.name).packs:
                if pack.tuning:
                    estimators.create(pack.estimator, pack.load_model(), pack.cells, tuning=pack.tuning)
                if pack.signals and pack.signals.profile and not pack.signals.profile.endswith(".toml"):
                    load_profile(pack.signals.profile)


@each_page()
def test_links_and_benchmarks_exist(page):
    for file, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for module in re.findall(r"python -m (tests[\w.]*\w)", page.read_text(encoding="utf-8")):
        path = ROOT / module.replace(".", "/")
        assert path.with_suffix(".py").exists() or (path / "__main__.py").exists(), module


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", prose(ROOT / "README.md")))
    assert {page.name for page in PAGES[1:]} - listed == set()


@pytest.mark.slow
@each_page(lambda page: runnable(page) or blocks(page, "python"))
def test_examples_run(page, tmp_path):
    reader = Reader(tmp_path)
    try:
        for command in runnable(page):
            reader.follow(command)
    finally:
        reader.stop_server()
    if code := blocks(page, "python"):
        reader.run_python("\n".join(code))
