import h5py
import numpy as np
import openpyxl
import pyproj
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse
from scipy.spatial.distance import cdist

import sere

SITES = [(48.137, 11.575), (48.139, 11.58), (48.135, 11.582), (48.135, 11.582)]
USERS = [(48.1375, 11.576), (48.136, 11.581)]


def table(points=SITES, header="lat,lon", row="{0},{1}"):
    return (
        "\n".join([header, *(row.format(*point, index) for index, point in enumerate(points))])
        + "\n"
    )


@pytest.fixture
def load(tmp_path):
    def load(stations=None, users=None, M=1, **keywords):
        for name, content in (
            ("sites.csv", stations or table()),
            ("users.csv", users or table(USERS)),
        ):
            (tmp_path / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
        return sere.Network.from_files(
            tmp_path / "users.csv", tmp_path / "sites.csv", M, **keywords
        )

    return load


def test_projected_distances_are_geodesic_and_stations_may_coincide(load):
    net, geod = load(), pyproj.Geod(ellps="WGS84")
    expected = [[geod.inv(u[1], u[0], s[1], s[0])[2] for s in SITES] for u in USERS]
    assert_allclose(cdist(net.users_m, net.stations_m), expected, rtol=1e-6)
    assert (sere.simulate(net, 5).rate > 0).all()


NAMED = table(header="Straße,lat,lon", row="Café {2},{0},{1}")
SAVED = {
    "bom": table().encode("utf-8-sig"),
    "utf16": table().replace(",", "\t").encode("utf-16"),
    "cp1252": NAMED.encode("cp1252"),
    "cp1251": table(header="имя,lat,lon", row="я,{0},{1}").encode("cp1251"),
    "crlf": table().replace("\n", "\r\n"),
    "decimal commas": table().replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(row='"{0}","{1}"').replace(".", ","),
    "spaces": table(header="# lat lon", row="  {0}   {1}"),
    "case": table(header=" LATITUDE , Longitude (deg) "),
    "order": table(header="lng,lat", row="{1},{0}"),
    "index": table(header=",lat,lon,note", row='{2},{0},{1},"a, b"'),
    "units": table(header="lat,lon\n(deg),(deg)"),
    "title and gaps": "Sites, 2026\n\n" + table().replace("\n", "\n,\n\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_saved_gives_the_clean_result(load, form):
    assert_array_equal(load(SAVED[form]).gains(), load().gains())


def test_a_workbook_gives_the_clean_result(load, tmp_path):
    clean, book = load(), openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet()
    for row in (["Our sites"], [], ["Lat", "Lon"], *SITES):
        sheet.append(row)
    book.save(tmp_path / "sites.xlsx")
    net = sere.Network.from_files(tmp_path / "users.csv", tmp_path / "sites.xlsx", M=1)
    assert_array_equal(net.gains(), clean.gains())


@pytest.mark.parametrize(
    "text", ['x,y\n"1,234.5",20\n', "x;y\n1.234,5;20\n", "x;y\n1 234,5;20\n", "x;y\n1234.5;20\n"]
)
def test_thousands_separators_are_read_where_they_are_clear(load, text):
    assert_array_equal(load(text, "x,y\n0,0\n").stations_m, [[1234.5, 20]])


@pytest.mark.parametrize(
    ("stations", "users", "message"),
    [
        (
            table().replace("11.58\n", "\n"),
            None,
            r"sites.csv, row 3, column 'lon': the value is missing",
        ),
        (
            table().replace("48.139", "n/a"),
            None,
            r"sites.csv, row 3, column 'lat': 'n/a' is not a number",
        ),
        (table().replace("48.139", "NaN"), None, "row 3.*not a number"),
        (table([*SITES, (0, 0)]), None, "row 6.*km from the rest"),
        (None, table(USERS, header="lon,lat"), "users.csv.*swapped"),
        (table([(144.9, -37.8)]), None, "swapped"),
        (table().replace(".", ","), None, "row 2: 4 values under 2 headings"),
        (table(header="a,b"), None, "no header"),
        (table().encode("utf-16-be"), None, "save a table as CSV in UTF-8"),
        (table(header="lat,lon,latitude", row="{0},{1},{0}"), None, "both give latitude"),
        (table(header="x,y"), None, "must both hold"),
        (table(header="x,y"), table(USERS, header="x,y"), "look like degrees"),
        ("x;y\n1.234;20\n", "x,y\n0,0\n", "decimal mark or a thousands separator"),
        (table(header="lat,lon,antennas", row="{0},{1},{2}"), None, "row 2, column 'antennas'"),
        (NAMED.replace("Café 1", '"Café 1'), None, "sites.csv"),
        (NAMED + "Total,192.5,46.3\n", None, "row 6: this looks like a row of totals"),
        ("lat,lon\n", None, "rows under its header"),
    ],
)
def test_a_bad_table_names_the_cause(load, stations, users, message):
    with pytest.raises(ValueError, match=message):
        load(stations, users)


def test_columns_give_antennas_and_subnetworks(load):
    text = "x,y,Antennas,Subnetwork\n0,0,4,North\n900,0,8,east\n0,50,2,north\n"
    net = load(text, "x,y\n850,0\n0,20\n", M=None)
    assert (net.M, list(net.antennas)) == (2, [4, 8, 2])
    assert (list(net.station_subnetwork), list(net.user_subnetwork)) == ([1, 0, 1], [0, 1])
    assert load(text, "x,y\n850,0\n", M=2, antennas=16).N == 48
    with pytest.raises(ValueError, match="column names 2"):
        load(text, "x,y\n850,0\n", M=3)


GAINS = np.random.default_rng(0).uniform(1e-10, 1e-8, (2, 4))


def save_mat_73(path, gains):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["G"] = gains.T


def as_text(gains, separator=",", index=False):
    rows = [[str(i)] * index + list(map(repr, row)) for i, row in enumerate(gains.tolist())]
    return "\n".join(separator.join(row) for row in [["", "0", "1", "2", "3"]] * index + rows)


WRITERS = {
    "g.npy": np.save,
    "g.npz": lambda path, gains: np.savez(path, G=gains, frequency=3.5e9),
    "g.mat": lambda path, gains: io.savemat(path, {"G": gains, "fc": 3.5e9}),
    "sparse.mat": lambda path, gains: io.savemat(path, {"G": sparse.csc_array(gains)}),
    "v73.MAT": save_mat_73,
    "g.csv": lambda path, gains: path.write_text(as_text(gains)),
    "g.txt": np.savetxt,
    "pandas.csv": lambda path, gains: path.write_text(as_text(gains, index=True)),
    "excel.csv": lambda path, gains: path.write_text(
        "Gains\n" + as_text(gains, ";").replace(".", ","), "utf-16"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("unit", ["linear", "dB"])
def test_gain_matrices(load, tmp_path, name, unit):
    WRITERS[name](tmp_path / name, GAINS if unit == "linear" else 10 * np.log10(GAINS))
    assert_allclose(load(gains=tmp_path / name, gains_unit=unit).gains(), GAINS, rtol=1e-12)
    alone = {"gains": tmp_path / name, "gains_unit": unit, "gains_axes": "station,user"}
    assert_allclose(sere.Network.from_files(**alone).gains(), GAINS.T, rtol=1e-12)


@pytest.mark.parametrize(
    ("gains", "unit", "message"),
    [
        (GAINS, None, "gains_unit"),
        (GAINS, "db", "would be a gain over 0 dB, as would most others"),
        (-GAINS, "linear", r"entry \(0, 0\).* is no gain, with gains_unit=linear"),
        (GAINS[:, :3], "linear", "Set gains_axes"),
        (GAINS * 1j, "linear", "must be real numbers.*as channels"),
        (GAINS.ravel(), "linear", "Set gains_axes"),
    ],
)
def test_a_bad_matrix_names_the_cause(load, tmp_path, gains, unit, message):
    np.save(tmp_path / "g.npy", gains)
    with pytest.raises(ValueError, match=message):
        load(gains=tmp_path / "g.npy", gains_unit=unit)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_nothing_is_unpickled(load, tmp_path, save):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    save(tmp_path / "g", np.full((2, 4), Witness()))
    with pytest.raises(ValueError, match="Python objects"):
        load(gains=next(tmp_path.glob("g.*")), gains_unit="linear")
    assert not (tmp_path / "unpickled").exists()
