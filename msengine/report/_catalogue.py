"""What the installed plugins offer."""

from dataclasses import asdict

from msengine._notes import Note
from msengine.plugin._registry import registry
from msengine.report._summary import TextTable


def catalogue() -> tuple[list[TextTable], list[Note]]:
    """A table for each kind of offer, and a warning for each plugin that failed to load."""
    found, tables = registry(), []
    for kind, offers in found.offers.items():
        rows = []
        for name, offer in offers.items():
            about = (type(offer.item).__doc__ or "").strip().partition("\n")[0]
            rows.append([name, offer.plugin, about])
            if kind == "estimator":
                able = (key for key, has in asdict(offer.item.capabilities).items() if has)
                rows[-1].append(", ".join(able).replace("_", " "))
        header = ["Name", "Plugin", "What it is"] + ["Handles"] * (kind == "estimator")
        tables.append(TextTable(f"{kind}s".replace("_", " ").capitalize(), header, rows))
    failures = [
        f"the plugin '{name}' failed to load: {why}" for name, why in found.failures.items()
    ]
    return tables, [Note(text, warning=True) for text in failures]
