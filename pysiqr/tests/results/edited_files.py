"""Files that a test has changed, with the checksum that docs/file-format.md specifies."""

import hashlib
import json


def resealed(document):
    text = json.dumps(document["model"], sort_keys=True, separators=(",", ":"))
    return json.dumps(document | {"sha256": hashlib.sha256(text.encode("ascii")).hexdigest()})
