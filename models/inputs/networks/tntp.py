"""The TNTP text files of links and of trips."""

import re
from collections import Counter
from collections.abc import Iterator

from hovtcs.models.inputs.cells import tidy
from hovtcs.models.inputs.errors import InputError, brief
from hovtcs.models.inputs.files import decode, detect_encoding
from hovtcs.models.inputs.networks.records import Link, Network, Trips, folded, plain_id, require_few_links
from hovtcs.models.inputs.networks.sources import Source
from hovtcs.models.inputs.networks.tables import read_number

_COLUMNS = ("tail", "head", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "link_type")
_NEEDED = _COLUMNS[:7]
_OTHER_NAMES = {
    "init_node": "tail", "from": "tail", "term_node": "head", "to": "head", "fftt": "free_flow_time",
    "ftime": "free_flow_time", "alpha": "b", "beta": "power", "speed_limit": "speed", "type": "link_type",
}  # fmt: skip
_TAG = re.compile(r'"?<([^>]*)>(.*)')
_ORIGIN = re.compile(r"origin\s*:?\s*([^\s:;]+)", re.IGNORECASE)
_ENTRY = re.compile(r"([^\s:;]+)\s*:\s*([^\s:;]+)")


def text_of(source: Source) -> str:
    """Only numbers matter in these files, so a code page can do no harm."""
    return decode(source.data, detect_encoding(source.data) or "latin-1", source.path)


def lines_of(source: Source) -> Iterator[tuple[str, str]]:
    """Each line that holds anything, after its place."""
    for number, line in enumerate(text_of(source).split("\n"), 1):
        line = line if line.isascii() else "\t".join(map(tidy, line.split("\t")))
        if (line := line.strip()).strip(";,\t ") and not line.startswith(("#", "```")):
            yield f"{source.path}, line {number}", line


def words_of(line: str) -> list[str]:
    line = line.partition("~")[0].strip("; \t,")
    return re.split(r"[\s;]+" if re.search(r"(?<!,)[\s;]", line) else r"[\s,]+", line)


def read_links(source: Source) -> Network:
    tags, headings, rows = dict[str, str](), list[str](), list[tuple[str, list[str]]]()
    for place, line in lines_of(source):
        if tag := _TAG.fullmatch(line):
            tags[folded(tag[1])] = tag[2].strip('\t ;,"')
        elif _ORIGIN.match(line) and line.split()[-1].isdigit():
            raise InputError(
                f"{source.path} looks like a file of trips. Give it as 'trips', and links as 'network'."
            )
        elif line[0].isdigit():
            rows.append((place, words_of(line)))
        elif not rows:
            headings.append(line)
        elif not line.startswith("~"):
            raise InputError(f"{place}: {brief(line)} is no link. Start a comment with ~.")
    require_few_links(source.path, len(rows))
    width = Counter(len(words) for _, words in rows).most_common(1)[0][0] if rows else 0
    if width < len(_NEEDED):
        raise InputError(
            f"{source.path} is no TNTP file of links, whose lines hold {', '.join(_NEEDED)}. For GMNS, name "
            "the folder."
        )
    names, links, seen = _column_names(headings, width), list[Link](), Counter[str]()
    for number, (place, words) in enumerate(rows, 1):
        if len(words) != width:
            raise InputError(f"{place} has {len(words)} values, and most lines have {width}. Complete it.")
        cells = dict(zip(names, words, strict=True))
        tail, head = (_node(cells.pop(end), place) for end in ("tail", "head"))
        numbers = {key: read_number(cells.pop(key), place, key) for key in _NEEDED[2:]}
        seen[name := f"{tail}-{head}"] += 1
        name += f"#{seen[name]}" * (seen[name] > 1)
        others = {key: _number_or_text(text) for key, text in cells.items()}
        links.append(Link(name, str(number), tail, head, **numbers, place=place, columns=others, shape=()))
    return _with_tags(source, links, tags)


def _with_tags(source: Source, links: list[Link], tags: dict[str, str]) -> Network:
    def tag(name: str) -> float | None:
        return (
            read_number(tags[name], str(source.path), name.replace("_", " ").upper())
            if tags.get(name)
            else None
        )

    nodes, warnings = {end for link in links for end in (link.tail, link.head)}, []
    if (stated := tag("number_of_links")) not in (None, len(links)):
        warnings.append(
            f"{source.path.name} holds {len(links):,} links but states {stated:,.0f}. All are used."
        )
    first = tag("first_thru_node")
    if first is None and (tag("number_of_zones") or len(nodes)) < len(nodes):
        warnings.append(
            f"{source.path.name} has no <FIRST THRU NODE>, so traffic may pass through zones. Add the tag."
        )
    return Network(links, frozenset(node for node in nodes if int(node) < (first or 0)), warnings=warnings)


def _column_names(headings: list[str], width: int) -> list[str]:
    """The header's own order if it names all that is needed, and else the usual one."""
    usual = [*_COLUMNS, *(f"column_{number}" for number in range(len(_COLUMNS) + 1, width + 1))][:width]
    for line in reversed(headings):
        for delimiter in (r"\t", r"[;,]", r"\s{2,}", r"\s"):
            names = [folded(each) for each in re.split(delimiter, line.strip("~; \t")) if each.strip("; ")]
            names = [_OTHER_NAMES.get(name, name) for name in names]
            if set(_NEEDED) <= set(names[:width]) and len(set(names)) == len(names):
                return names[:width] + [name for name in usual[len(names) :] if name not in names]
    return usual


def _node(text: str, place: str) -> str:
    if not (node := plain_id(text)).isdecimal() or len(node) > 18:
        raise InputError(f"{place}: the node {brief(text)} is no whole number, as TNTP requires.")
    return node


def _number_or_text(text: str) -> float | str:
    try:
        return read_number(text, "", "")
    except InputError:
        return text


def has_origins(source: Source) -> bool:
    head = text_of(source)[:20_000]
    return bool(re.search(r"^\W*(origin[ \t]*\d+\b|number of zones|end of metadata)", head, re.I | re.M))


def read_trips(source: Source) -> Trips:
    trips, origin, stated = Trips(source.path), None, None
    for place, line in lines_of(source):
        if tag := _TAG.fullmatch(line):
            if folded(tag[1]) == "total_od_flow" and (total := tag[2].strip('\t ;,"')):
                stated = read_number(total.replace(",", "") if "." in total else total, place, "the total")
            continue
        line = line.partition("~")[0]
        if opening := _ORIGIN.match(line):
            origin, line = plain_id(opening[1]), line[opening.end() :]
        if origin is None and not _ENTRY.match(line):
            continue  # a title
        if origin is None or _ENTRY.sub("", line).strip(" \t;,"):
            raise InputError(
                f"{place}: cannot read {brief(line)}. Write 'Origin 1', then '2 : 100.0; 3 : 50.0;'."
            )
        for destination, text in _ENTRY.findall(line):
            persons = read_number(text.rstrip(","), place, f"to {destination}")
            trips.add(origin, plain_id(destination), persons, place)
    return trips.finished(stated)
