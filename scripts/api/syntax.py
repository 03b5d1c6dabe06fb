"""Writes the types in rustdoc's JSON much as Rust does. A form that it does not know is an error."""


class Syntax:
    def __init__(self, name_of):
        self.name_of = name_of
        self.self_type = "Self"

    def type(self, type):
        ((kind, it),) = type.items()
        if kind in ("generic", "primitive"):
            return self.self_type if it == "Self" else it
        if kind == "resolved_path":
            return self.path(it)
        if kind == "borrowed_ref":
            lifetime = f"{it['lifetime']} " if it["lifetime"] not in (None, "'_") else ""
            return f"&{lifetime}{'mut ' * it['is_mutable']}{self.type(it['type'])}"
        if kind == "tuple":
            return f"({self.types(it)},)" if it else "()"
        if kind == "slice":
            return f"[{self.type(it)}]"
        if kind == "array":
            return f"[{self.type(it['type'])}; {it['len']}]"
        if kind == "impl_trait":
            return f"impl {self.bounds(it)}"
        if kind == "dyn_trait":
            parts = sorted(self.path(bound["trait"]) for bound in it["traits"])
            return f"dyn {' + '.join(filter(None, [*parts, it['lifetime']]))}"
        if kind == "qualified_path":
            return f"<{self.type(it['self_type'])}>::{it['name']}{self.arguments(it['args'])}"
        if kind == "function_pointer":
            return f"fn{self.signature(it['sig'])}"
        raise NotImplementedError(type)

    def types(self, types):
        return ", ".join(map(self.type, types))

    def path(self, path):
        return self.name_of(path["id"]) + self.arguments(path["args"])

    def arguments(self, arguments):
        if not arguments:
            return ""
        ((kind, it),) = arguments.items()
        if kind == "parenthesized":
            return f"({self.types(it['inputs'])}){self.output(it['output'])}"
        parts = [*map(self.term, it["args"]), *sorted(map(self.constraint, it["constraints"]))]
        return f"<{', '.join(parts)}>" if parts else ""

    def term(self, term):
        ((kind, it),) = term.items()
        return self.type(it) if kind == "type" else it if kind == "lifetime" else it["expr"]

    def constraint(self, constraint):
        ((kind, it),) = constraint["binding"].items()
        return constraint["name"] + (f" = {self.term(it)}" if kind == "equality" else f": {self.bounds(it)}")

    def bounds(self, bounds):
        return " + ".join(sorted(map(self.bound, bounds)))

    def bound(self, bound):
        ((kind, it),) = bound.items()
        if kind == "trait_bound":
            return "?" * (it["modifier"] == "maybe") + self.path(it["trait"])
        return it if kind == "outlives" else f"use<{it}>"

    def generics(self, generics):
        """A bound reads the same whether it is on its parameter or in a `where` clause."""
        names, conditions = [], set()
        for parameter in generics["params"]:
            name, ((kind, it),) = parameter["name"], parameter["kind"].items()
            if kind == "lifetime":
                names.append(name)
                conditions.update(f"{name}: {other}" for other in it["outlives"])
            elif kind == "const":
                names.append(f"const {name}: {self.type(it['type'])}")
            elif not it["is_synthetic"]:
                names.append(f"{name} = {self.type(it['default'])}" if it["default"] else name)
                conditions.update(f"{name}: {self.bound(bound)}" for bound in it["bounds"])
        for predicate in generics["where_predicates"]:
            ((kind, it),) = predicate.items()
            if kind == "lifetime_predicate":
                conditions.update(f"{it['lifetime']}: {other}" for other in it["outlives"])
            else:
                conditions.update(f"{self.type(it['type'])}: {self.bound(bound)}" for bound in it["bounds"])
        text = ", ".join(names) + (f" where {', '.join(sorted(conditions))}" if conditions else "")
        return f"<{text}>" if text else ""

    def output(self, type):
        return f" -> {self.type(type)}" if type else ""

    def signature(self, signature):
        inputs = (("self: " if name == "self" else "") + self.type(type) for name, type in signature["inputs"])
        return f"({', '.join(inputs)}){self.output(signature['output'])}"

    def function(self, path, function):
        header = function["header"]
        keywords = "async " * header["is_async"] + "unsafe " * header["is_unsafe"]
        return f"{keywords}fn {path}{self.generics(function['generics'])}{self.signature(function['sig'])}"
