"""Fails if a program that uses the old API would not compile with the new one.

    compare.py OLD NEW CRATE...

OLD and NEW are folders with rustdoc's JSON of every crate in the workspace. The API is whatever
can be named through a CRATE. It is written down as one line for each fact, with every type under
its exported path, so the crate or module that defines a type makes no difference.

A changed line counts as a break even if the change is a harmless generalisation.
"""

import json
import sys
from pathlib import Path

from syntax import Syntax

STABLE_AUTO_TRAITS = {"Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"}


def unpack(item):
    return next(iter(item["inner"].items()))


def is_shown(item):
    is_hidden = "doc(hidden)" in json.dumps(item["attrs"])
    return item["visibility"] in ("public", "default") and not is_hidden


class Crate:
    def __init__(self, file):
        data = json.loads(file.read_text())
        self.index, self.paths, self.root = data["index"], data["paths"], data["root"]

    def item(self, id):
        return self.index[str(id)]

    def shown(self, ids):
        items = (self.index.get(str(id)) for id in ids)
        return [item for item in items if item and is_shown(item)]

    def key(self, id):
        """Where an item is defined, which is the same in every crate that mentions it."""
        # A type that a macro defines inside a block has no path.
        summary = self.paths.get(str(id), {"kind": "unnamed", "path": ["private", "_"]})
        return (summary["kind"], *summary["path"])


class Workspace:
    def __init__(self, folder, roots):
        self.crates = {file.stem: Crate(file) for file in Path(folder).glob("*.json")}
        self.definitions = {
            crate.key(id): (crate, crate.item(id))
            for crate in self.crates.values()
            for id, summary in crate.paths.items()
            if summary["crate_id"] == 0 and id in crate.index
        }
        self.exports = set()
        for root in roots:
            crate = self.crates[root]
            self.export(root, crate.key(crate.root))

    def export(self, path, key):
        self.exports.add((path, key))
        if key[0] == "module" and key in self.definitions:
            self.export_contents(path, key)

    def export_contents(self, path, module_key):
        crate, module = self.definitions[module_key]
        for item in crate.shown(module["inner"]["module"]["items"]):
            kind, inner = unpack(item)
            if kind == "use" and inner["is_glob"]:
                self.export_contents(path, crate.key(inner["id"]))
            elif kind == "use":
                self.export(f"{path}::{inner['name']}", crate.key(inner["id"]))
            elif kind != "impl":
                self.export(f"{path}::{item['name']}", crate.key(item["id"]))


class Api:
    """`offers` may only grow. `demands`, which implementors of a trait must meet, may only shrink."""

    def __init__(self, workspace, released_paths):
        self.workspace, self.offers, self.demands = workspace, set(), set()
        # A type with several paths goes by one that the release has too.
        self.names = {}
        for path, key in sorted(workspace.exports, key=lambda it: (it[0] not in released_paths, it[0])):
            self.names.setdefault(key, path)
        for path, key in workspace.exports:
            if key in workspace.definitions:
                self.offers.add(f"{key[0]} {path}")
                self.add_item(path, *workspace.definitions[key])
            else:
                self.offers.add(f"{key[0]} {path} = {self.foreign_name(key)}")
        for crate in workspace.crates.values():
            for item in crate.index.values():
                if "impl" in item["inner"]:
                    self.add_impl(crate, item["inner"]["impl"])

    def foreign_name(self, key):
        crate = "private" if key[1] in self.workspace.crates else key[1]
        return f"{'std' if crate in ('core', 'alloc') else crate}::{key[-1]}"

    def syntax(self, crate):
        def name_of(id):
            key = crate.key(id)
            return self.names[key] if key in self.names and key in self.workspace.definitions else self.foreign_name(key)

        return Syntax(name_of)

    def add_item(self, path, crate, item):
        (kind, inner), syntax = unpack(item), self.syntax(crate)
        if kind in ("struct", "enum", "trait"):
            self.offers.add(f"{kind} {path}{syntax.generics(inner['generics'])}")
        if kind in ("struct", "variant"):
            self.add_fields(path, crate, item, inner["kind"])
        elif kind == "enum":
            variants = crate.shown(inner["variants"])
            for variant in variants:
                self.offers.add(f"variant {path}::{variant['name']}")
                self.add_item(f"{path}::{variant['name']}", crate, variant)
            if "non_exhaustive" not in item["attrs"] and len(variants) == len(inner["variants"]):
                self.offers.add(f"enum {path} has only {sorted(variant['name'] for variant in variants)}")
        elif kind == "trait":
            self.offers.add(f"trait {path}: {syntax.bounds(inner['bounds'])}")
            if inner["is_dyn_compatible"]:
                self.offers.add(f"dyn {path}")
            for member in map(crate.item, inner["items"]):
                if is_shown(member):
                    self.add_member(f"{path}::{member['name']}", member, syntax)
                member_kind, body = unpack(member)
                if not body[{"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[member_kind]]:
                    self.demands.add((path, member["name"]))
        elif kind != "module":
            self.add_member(path, item, syntax)

    def add_fields(self, path, crate, item, shape):
        form, body = (shape, []) if isinstance(shape, str) else next(iter(shape.items()))
        ids, has_more = (body["fields"], body["has_stripped_fields"]) if isinstance(body, dict) else (body, False)
        fields = crate.shown(ids)
        for field in fields:
            self.offers.add(f"field {path}.{field['name']}: {self.syntax(crate).type(field['inner']['struct_field'])}")
        if "non_exhaustive" not in item["attrs"] and not has_more and len(fields) == len(ids):
            self.offers.add(f"{path} is built as {form} from {sorted(field['name'] for field in fields)}")

    def add_member(self, path, item, syntax):
        kind, inner = unpack(item)
        if kind == "function":
            self.offers.add(syntax.function(path, inner))
            if inner["header"]["is_const"]:
                self.offers.add(f"const fn {path}")
        elif kind in ("constant", "assoc_const", "static"):
            self.offers.add(f"const {path}: {syntax.type(inner['type'])}")
        elif kind in ("type_alias", "assoc_type"):
            value = syntax.type(inner["type"]) if inner["type"] else syntax.bounds(inner["bounds"])
            self.offers.add(f"type {path}{syntax.generics(inner['generics'])} = {value}")
        else:
            raise NotImplementedError(f"{path} is a {kind}")

    def add_impl(self, crate, impl):
        trait = impl["trait"] and crate.key(impl["trait"]["id"])[-1]
        is_unstable = trait == "StructuralPartialEq" or impl["is_synthetic"] and trait not in STABLE_AUTO_TRAITS
        if impl["blanket_impl"] or impl["is_negative"] or is_unstable:
            return
        syntax = self.syntax(crate)
        owner = syntax.self_type = syntax.type(impl["for"])
        if trait:
            owner = f"{syntax.path(impl['trait'])} for {owner}"
        if "private::" in owner:
            return
        head = f"impl{syntax.generics(impl['generics'])} {owner}"
        if trait:
            self.offers.add(head)
        for member in crate.shown(impl["items"]):
            # The trait fixes its methods' signatures.
            if not trait or "assoc_type" in member["inner"]:
                self.add_member(f"<{head}>::{member['name']}", member, syntax)


def main(old_folder, new_folder, *roots):
    released = Workspace(old_folder, roots)
    paths = {path for path, _ in released.exports}
    old, new = Api(released, paths), Api(Workspace(new_folder, roots), paths)
    breaks = [f"gone or changed: {line}" for line in sorted(old.offers - new.offers)]
    breaks += [f"now required: {path}::{name}" for path, name in sorted(new.demands - old.demands) if path in paths]
    print(*breaks, f"{len(breaks)} breaks in {len(old.offers)} facts about {len(paths)} paths", sep="\n")
    return bool(breaks)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
