import hashlib

from airfusion_perception.runs.models import shipped_models

# New weights take a new name, and a line here.
CHECKSUMS = {
    "alert": "9f5576f54705ea53",
    "compact": "ed0e9ebbe1daafef",
    "hardy": "b844e773bef19087",
    "keen": "25525d6c3db6686f",
    "paper": "2f542e33fdb70433",
    "steady": "3ffa9e1dd332e5de",
    "swift": "b144080a14ece11f",
    "wary": "2d366d76a7c1108e",
}


def test_shipped_weights_keep_their_names_and_bytes():
    files = shipped_models().items()
    assert {n: hashlib.sha256(path.read_bytes()).hexdigest()[:16] for n, path in files} == CHECKSUMS
