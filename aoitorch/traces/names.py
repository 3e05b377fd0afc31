"""What a column's name says about its content."""

import re


def _named(parts: str, words: str = "") -> re.Pattern[str]:
    """`parts` may stand anywhere in a name, and `words` only between other marks than letters."""
    whole = rf"|(?<![a-z])(?:{words})(?![a-z])" if words else ""
    return re.compile(parts + whole, re.IGNORECASE)


LOSS = _named("loss|atten|d[äa]e?mpfung|fspl|pldb", "pl|att|mcl")
RECEIVED_POWER = _named("rss|rsrp|rscp|dbm|rx.?(?:power|pwr|lev)|signal|strength")
RATIO = _named("si?nr|ci?nr|c.?n[0o]|db[uµμ]|gain")  # positive dB values are natural
DECIBELS = re.compile(r"(?<![a-z])dbm?(?![a-z])", re.IGNORECASE)
MEASUREMENT = _named(
    "rss|rsr[pq]|rscp|si?nr|lqi|cqi|loss|atten|gain|power|pwr|signal|strength|noise|quality"
    "|amplitude|magnitude",
    "dbm?|pl|pdr|prr|per|ber|mcs|level",
)
LINK = _named(
    "node|gateway|sensor|device|station|beacon|anchor|antenna|link|chan|freq|src|dst|source|dest"
    "|sender|receiver|addr|ssid|eui|cell|dist|position|location",
    "id|gw|ch|tx|rx|ap|mac|pci|tag|sf",
)
SETTING = _named(r"tx.?p|transmit|[\W_](?:id|channel|freq)$")  # though named like a measurement
TIME = _named("time|date|stamp|epoch|seq|count|index", "t|ts|n|no|idx|slot|sample|secs?|ms")
