import dataclasses
import hashlib
import http.server
import io
import threading
import zipfile

import pytest

from scmc_torch.errors import ReadError, ScmcWarning
from scmc_torch.reading import datasets, read_features, read_ratings, read_titles

FILES = {
    "ratings.dat": b"1::10::5::978\n2::10::3::979\n",
    "movies.dat": b"10::Caf\xe9 (1999)::Drama|War\n11::Up (2009)::Drama\n",
    "users.dat": b"1::F::1::10::48067\n2::M::56::16::70072\n",
}


def archive(folder):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as packed:
        for name, data in FILES.items():
            packed.writestr(f"{folder}/{name}", data)
    return out.getvalue()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status = self.server.failures.pop() if self.server.failures else self.server.status
        if status:  # or else drop the connection
            self.send_response(status)
            self.end_headers()
            self.wfile.write(self.server.archives[self.path])

    def log_message(self, *_):
        """Keep the test's output quiet."""


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A stand-in for GroupLens on the loopback address, with an empty cache and data folder."""
    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.status, server.archives = [], 200, {}
    server.failures = []
    monkeypatch.setattr(datasets, "_PAUSES", (0, 0))
    for name in ("ml-1m", "ml-10m"):
        release = datasets.RELEASES[name]
        data = server.archives[f"/{name}.zip"] = archive(release.folder)
        checksum = "sha256:" + hashlib.sha256(data).hexdigest()
        monkeypatch.setitem(
            datasets.RELEASES, name, dataclasses.replace(release, checksum=checksum)
        )
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SCMC_MOVIELENS_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("SCMC_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("SCMC_DATA_DIR", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_a_release_is_downloaded_once(server):
    ratings = read_ratings("ml-1m")
    assert ratings.values.tolist() == [5, 3]
    assert ratings.item_features.loc[10].tolist() == ["Café (1999)", "Drama|War", 1999]
    assert ratings.user_features["gender"].tolist() == ["F", "M"]
    assert read_titles("ml-1m")[11] == "Up (2009)"
    assert server.requests == ["/ml-1m.zip"]


def test_a_release_without_users(server):
    assert read_ratings("ml-10m").user_features is None
    with pytest.raises(ReadError, match="no user file"):
        read_features("ml-10m", role="user")


def test_a_damaged_cache_is_replaced(server, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "ml-1m.zip").write_bytes(b"half")
    assert len(read_ratings("ml-1m")) == 2


def test_a_wrong_download_is_not_kept(server, tmp_path):
    server.archives["/ml-1m.zip"] += b"x"
    with pytest.raises(ReadError, match="checksum"):
        read_ratings("ml-1m")
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize("status", [None, 503])
def test_offline_the_error_says_what_to_put_where(server, status, tmp_path):
    server.status = status
    with pytest.raises(ReadError) as caught:
        read_ratings("ml-1m")
    assert f"put ml-1m.zip in {tmp_path / 'data'}" in str(caught.value)
    (tmp_path / "data" / "ml-1m.zip").write_bytes(server.archives["/ml-1m.zip"])
    assert len(read_ratings("ml-1m")) == 2
    (tmp_path / "data" / "ml-1m.zip").write_bytes(b"half")
    with pytest.raises(ReadError, match="checksum"):
        read_ratings("ml-1m")


def test_a_refused_download_leaves_no_connection_open(server):
    server.status = 503
    with pytest.raises(ReadError) as caught:
        read_ratings("ml-1m")
    assert caught.value.__context__.response.raw.closed


def test_the_data_folder_comes_first(server, tmp_path):
    zipfile.ZipFile(io.BytesIO(server.archives["/ml-10m.zip"])).extractall(tmp_path / "data")
    assert len(read_ratings("ml-10m")) == len(read_ratings(tmp_path / "data" / "ml-10M100K")) == 2
    assert not server.requests


def test_an_unpacked_folder_under_the_home_folder(tmp_path, monkeypatch):
    zipfile.ZipFile(io.BytesIO(archive("films"))).extractall(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert read_ratings("~/films").item_features["year"].tolist() == [1999]
    assert read_titles("~/films")[11] == "Up (2009)"


def test_parts_beside_one_called_ratings_are_not_dropped_in_silence(tmp_path, recwarn):
    for name, user in (("ratings.csv", "ann"), ("links.csv", "ben")):
        (tmp_path / name).write_text(f"user,item,rating\n{user},Up,4\n")
    assert read_ratings(tmp_path).user_ids == ["ann"]
    assert not recwarn
    (tmp_path / "links.csv").rename(tmp_path / "ratings (1).csv")
    with pytest.warns(ScmcWarning, match=r"'ratings \(1\).csv' should be read with it"):
        read_ratings(tmp_path)
    (tmp_path / "ratings.csv").rename(tmp_path / "ratings (0).csv")
    assert read_ratings(tmp_path).user_ids == ["ann", "ben"]


def test_a_file_of_that_name_wins(server, tmp_path):
    (tmp_path / "ml-1m").write_text("a,x,1\n")
    assert read_ratings("ml-1m").user_ids == ["a"]
    assert not server.requests


@pytest.mark.parametrize(
    ("name", "count", "shape"),
    [("ml-100k", 100_000, (943, 1682)), ("ml-latest-small", 100_836, (610, 9724))],
)
def test_the_real_files(name, count, shape, data_dir):
    if not (data_dir / name).is_dir():
        pytest.skip(f"needs {name} in SCMC_DATA_DIR")
    ratings = read_ratings(name)
    assert (len(ratings), ratings.shape) == (count, shape)
    assert list(ratings.item_features) == ["title", "genres", "year"]
    assert ratings.item_features.loc[1, ["title", "year"]].tolist() == ["Toy Story (1995)", 1995]
    assert read_titles(name).str.contains("Misérables").any()


@pytest.mark.parametrize("failure", [None, 503])
def test_a_passing_failure_is_retried(server, failure):
    server.failures = [failure, failure]
    assert len(read_ratings("ml-1m")) == 2
    assert len(server.requests) == 3


def test_a_lasting_failure_is_not_retried(server, monkeypatch):
    server.status = 404
    with pytest.raises(ReadError, match=r"HTTP 404.*SCMC_MOVIELENS_URL"):
        read_ratings("ml-1m")
    assert len(server.requests) == 1

    def refuse(*_):
        raise OSError("[SSL: CERTIFICATE_VERIFY_FAILED] certificate has expired")

    monkeypatch.setattr("pooch.retrieve", refuse)
    with pytest.raises(ReadError, match=r"certificate is not valid.*SCMC_MOVIELENS_URL"):
        read_ratings("ml-1m")
