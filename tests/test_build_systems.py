"""The Yocto layer and the Buildroot tree keep up with Meson. Neither system is run here."""
import re

import pytest
from support.common import SOURCE

MESON = (SOURCE / "meson.build").read_text()
FEATURES = set(re.findall(r"option\('(\w+)',\s*type: 'feature'", (SOURCE / "meson_options.txt").read_text()))
RECIPE, = (SOURCE / "contrib/yocto").rglob("update-engine_*.bb")
PACKAGE = SOURCE / "contrib/buildroot/package/update-engine"
MAKEFILE = (PACKAGE / "update-engine.mk").read_text()


def test_every_feature_is_a_packageconfig():
    switches = re.findall(r'^PACKAGECONFIG\[(\w+)\] = "([^,]*),([^,]*),', RECIPE.read_text(), re.MULTILINE)
    assert sorted(switches) == [(name, f"-D{name}=enabled", f"-D{name}=disabled") for name in sorted(FEATURES)]


def test_buildroot_sets_every_feature():
    options = re.findall(r"^config BR2_PACKAGE_UPDATE_ENGINE_(\w+)", (PACKAGE / "Config.in").read_text(), re.MULTILINE)
    switches = re.findall(r"ifeq \(\$\(BR2_PACKAGE_UPDATE_ENGINE_(\w+)\),y\)\n.* -D(\w+)=enabled\n(?:UPDATE.*\n)*"
                          r"else\n.* -D(\w+)=disabled\n", MAKEFILE)
    fixed = re.findall(r"\t-D(\w+)=disabled", MAKEFILE.partition("ifeq")[0])
    assert sorted(switches) == [(name, name.lower(), name.lower()) for name in sorted(options)]
    assert sorted(fixed + [name.lower() for name in options]) == sorted(FEATURES)


def test_the_recipe_copies_every_folder_that_meson_enters():
    parts = re.search(r'SOURCE_PARTS = "(.*)"', RECIPE.read_text())[1].split()
    assert set(re.findall(r"subdir\('([^']+)'", MESON)) <= set(parts)
    assert [part for part in parts if not (SOURCE / part).exists()] == []


@pytest.mark.parametrize("version", [RECIPE.stem.partition("_")[2], re.search(r"_VERSION = (.*)", MAKEFILE)[1]],
                         ids=["yocto", "buildroot"])
def test_the_version_is_mesons(version):
    assert version == re.search(r" version: '(.*)'", MESON)[1]


def test_the_generator_includes_nothing_of_systemd():
    """Their build hosts have no libsystemd. What base/ holds for the engine alone is reached only by its header."""
    folders = "codec", "payload", "storage", "generate", "programs/payload"
    pending = {path for folder in folders for path in (SOURCE / "src" / folder).glob("*.[ch]")}
    seen = set()
    while pending:
        seen.add(path := pending.pop())
        text = re.sub(r"(?s)#if HAVE_SYSTEMD\n.*?#e", "", path.read_text())
        assert "<systemd/" not in text, f"update-payload includes {path}"
        for name in re.findall(r'^#include "(base/.*)\.h"', text, re.MULTILINE):
            pending |= set((SOURCE / "src").glob(f"{name}.[ch]")) - seen
