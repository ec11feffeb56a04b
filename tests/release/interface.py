"""Reading signatures, and telling an addition from a change."""

import inspect

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(thing):
    """Each public parameter as "name KIND", or "name KIND default"."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(thing).parameters.values()
        if not p.name.startswith("_") and p.name != "self"
    ]


def breaks(then, now):
    """How the parameters `now` would break a call that was written for those of `then`."""
    old, new = ({p.split()[0]: p.split(" ", 2)[1:] for p in given} for given in (then, now))
    found = []
    if [name for name in new if name in old] != list(old):
        return ["parameters were removed, renamed or reordered"]
    for position, (name, (kind, *default)) in enumerate(old.items()):
        if new[name][0] != kind and (kind.startswith("VAR") or new[name][0] != POSITIONAL[1]):
            found.append(f"{name} is passed in another way")
        if kind in POSITIONAL and list(new).index(name) != position:
            found.append(f"{name} has moved")
        if default and new[name][1:] != default:
            found.append(f"{name} has another default")
    for name, (kind, *default) in new.items():
        if name not in old and not default and not kind.startswith("VAR"):
            found.append(f"{name} is new and required")
    return found
