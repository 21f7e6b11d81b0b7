"""Site lists and gain matrices in the shapes in which they are published."""

import gzip
import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pyproj
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import io, sparse
from scipy.spatial.distance import pdist

import sere
from benchmarks import fuzz

CASES = Path(__file__).parents[1] / "data/cases"
SITES = np.loadtxt(CASES / "sites/ref_sites.csv", delimiter=",", skiprows=1)
USERS = CASES / "sites/users_deg.csv"
NEAR = (50.106, 8.606, 2000)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sites(name, users=USERS, **keywords):
    path = CASES / "sites" / name
    keywords = {"pathloss": sere.pathloss.ThreeSlope()} | keywords
    return sere.Network.from_files(users, path if path.exists() else name, 1, **keywords)


def gains(name, unit="db", **keywords):
    path, keywords = CASES / "gains" / name, {"gains_axes": "user,station"} | keywords
    return sere.Network.from_files(
        None, None, gains=path if path.exists() else name, gains_unit=unit, **keywords
    )


def rate(net):
    return sere.estimate(net, "sere").rate.mean()


@pytest.mark.parametrize(
    "name",
    [
        "ref_sites.csv",
        "opencellid_header.csv.gz",
        "opencellid_noheader.csv",
        "sites.geojson",
        "point_column.csv",
        "xy_degrees_with_latlon.csv",
    ],
)
def test_the_reference_sites_in_other_shapes(name):
    net = sites(name)
    assert (len(net.antennas), round(pdist(net.stations_m).max()), round(rate(net), 3)) == (
        8,
        795,
        8.468,
    )


def test_degrees_minutes_and_seconds():
    assert_allclose(
        pdist(sites("dms.csv").stations_m), pdist(sites("ref_sites.csv").stations_m), atol=37
    )


def test_feet_give_way_to_degrees_unless_their_crs_is_known():
    feet = CASES / "sites/feet_with_latlon.csv"
    net = sites(feet, feet)
    assert round(pdist(net.stations_m).max()) == 794
    assert "columns longitude and latitude in degrees, since x and y are not metres" in net.notes[0]
    Path("xy.csv").write_text(
        "\n".join(",".join(line.split(",")[:2]) for line in feet.read_text().splitlines())
    )
    with pytest.raises(ValueError, match=r"3.28 times .*give their crs"):
        sites(feet, "xy.csv")
    assert_allclose(sites("xy.csv", feet, crs="EPSG:2272").stations_m, net.stations_m, atol=0.1)


@pytest.mark.parametrize(("crs", "kept"), [("EPSG:32632", True), ("EPSG:3857", False)])
def test_x_and_y_are_kept_only_where_they_agree_with_the_degrees(crs, kept):
    xy = np.column_stack(pyproj.Transformer.from_crs(4326, crs).transform(*SITES.T))
    np.savetxt("both.csv", np.hstack([xy, SITES]), delimiter=",", header="X,Y,lat,lon", comments="")
    net = sites("both.csv", "both.csv")
    assert np.array_equal(net.stations_m, xy) == kept
    assert_allclose(pdist(net.stations_m).max(), 795, atol=1)


@pytest.mark.parametrize("name", ["complex_positions.csv", "complex_positions.npy"])
def test_complex_positions(name):
    net = sites(name, CASES / "sites" / name)
    assert (len(net.antennas), round(pdist(net.stations_m).max())) == (12, 208)
    assert_allclose(net.stations_m[0], [125.8, 53.5], atol=0.05)


def test_users_and_stations_may_be_variables_of_one_file():
    book = CASES / "gains/stations_by_users.mat"
    net = sites(book, book)
    assert (net.K, len(net.antennas)) == (5, 12)
    np.savez("both.npz", a=net.users_m, b=net.stations_m.T)
    with pytest.raises(ValueError, match="a of shape .* b of shape .* Set stations_variable"):
        sites("both.npz", "both.npz")
    assert_array_equal(
        sites("both.npz", "both.npz", users_variable="a", stations_variable="b").gains(),
        net.gains(),
    )
    np.savetxt("bare.txt", net.stations_m)
    Path("row.csv").write_text(",".join(f"{x}{y:+}i" for x, y in net.users_m))
    assert_array_equal(sites("bare.txt", "row.csv").gains(), net.gains())


def test_sectors_are_noticed_and_can_be_merged():
    assert "10 co-located rows of stations" in sites("sectors.csv").notes[-2]
    assert sites("sectors.csv", merge_sites=True).antennas.tolist() == [3] * 5
    assert (
        sites("sectors.csv", merge_sites=True, where={"Operator": "a"}).antennas.tolist() == [3] * 3
    )


def test_two_cities_and_strays_need_a_choice():
    with pytest.raises(ValueError, match=r"near=.* where="):
        sites("two_cities.csv")
    assert len(sites("two_cities.csv", where={"city": "Aville"}).antennas) == 6
    with pytest.warns(sere.FileWarning, match="5 stray sites, in rows 10, 11, 12, 13, 14"):
        sites("stray_chain.csv")
    with pytest.raises(ValueError, match="5 stray sites"):
        sites("stray_chain.csv", None)
    net = sites("stray_chain.csv", near=NEAR)
    assert_array_equal(net.gains(), sites("ref_sites.csv").gains())
    assert "8 rows kept, skipped 5 not near" in net.notes[0]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"where": {"town": "A"}}, "no table has the column 'town'"),
        ({"where": {"city": "Cville"}}, "no row is left.*such as Aville, B"),
        ({"near": (8.6, 50.1, 1000)}, "no row is left"),
        ({"near": (50, 8)}, "a latitude, a longitude and a radius"),
        ({"crs": "EPSG:1"}, "is not known"),
    ],
)
def test_a_choice_that_cannot_be_met_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        sites("two_cities.csv", **keywords)


def test_the_limit_on_rows_applies_to_those_kept(monkeypatch):
    monkeypatch.setattr(sere._checks, "MAX_USERS", 10)
    with pytest.raises(ValueError, match="choose fewer with near or where"):
        sites("sectors.csv", CASES / "sites/ref_sites.csv")
    assert (
        len(sites("sectors.csv", CASES / "sites/ref_sites.csv", where={"operator": ["A"]}).antennas)
        == 9
    )


def test_a_matrix_follows_the_rows_that_its_tables_keep():
    K, L = len(np.loadtxt(USERS, delimiter=",", skiprows=1)), 15
    np.save("g.npy", matrix := np.random.default_rng(0).uniform(1e-10, 1e-9, (K, L)))
    net = sites(
        "sectors.csv", gains="g.npy", gains_unit="linear", pathloss=None, where={"azimuth": 120.0}
    )
    assert_allclose(net.gains(), matrix[:, 1::3])


@pytest.mark.parametrize(
    "name",
    ["gains_ref.csv", "gains_numeric_user_ids.csv", "gains_total_row.csv", "gains_note_column.csv"],
)
def test_what_is_no_gain_is_left_out_and_said(name):
    net = gains(name)
    assert (net.K, len(net.antennas), round(rate(net), 3)) == (5, 12, 5.973)
    assert ("Total" in net.notes[0], "Remarks" in net.notes[0]) == ("total" in name, "note" in name)


def test_columns_without_headings_are_gains_or_are_refused():
    values = 10 * np.log10(gains("gains_ref.csv").gains())
    np.savetxt("ids.csv", np.column_stack([[3, 8, 9, 20, 11], values]), "%.10g", ",")
    np.savetxt("total.csv", np.column_stack([values, values.sum(axis=1)]), "%.10g", ",")
    for name, columns in (("ids.csv", "2-13"), ("total.csv", "1-12")):
        with pytest.raises(ValueError, match="set gains_columns"):
            gains(name)
        assert_allclose(gains(name, gains_columns=columns).gains(), 10 ** (values / 10))
    with pytest.raises(ValueError, match="'AP11'"):
        gains("gains_empty_column.csv")


def test_the_books_matrices():
    said = {"gains_variable": "gainOverNoisedB", "gains_axes": "station,user"}
    net = gains("stations_by_users.mat", "db_over_noise", **said)
    assert (net.K, round(rate(net), 3)) == (5, 7.247)
    assert_allclose(net.gains(), gains("stations_by_users_right.csv", "db_over_noise").gains())
    assert round(rate(gains("over_noise_positive.csv", "db_over_noise")), 3) == 15.514
    with pytest.raises(ValueError, match="db_over_noise and snr for gains over the noise"):
        gains("over_noise_positive.csv")


def test_sparse_matlab_arrays_leave_no_path_where_they_are_empty():
    matrix = sparse.csc_array([[-80.0, 0, -90], [0, -70, 0]])
    io.savemat("old.mat", {"G": matrix})
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file.create_group("G").attrs["MATLAB_sparse"] = np.uint64(2)
        file["G/data"], file["G/ir"], file["G/jc"] = (
            matrix.data,
            *map(np.uint64, (matrix.indices, matrix.indptr)),
        )
        file["elsewhere"] = h5py.ExternalLink("old.mat", "/G")
    for name in ("old.mat", "new.mat"):
        assert_allclose(gains(name).gains(), [[1e-8, 0, 1e-9], [0, 1e-7, 0]])


def kml(points, head=""):
    data = "<ExtendedData><Data name='antennas'><value>2</value></Data></ExtendedData>"
    marks = "".join(
        f"<Placemark><name>é</name>{data}<Point><coordinates>\n {lon},{lat},30 "
        "</coordinates></Point></Placemark>\n"
        for lat, lon in points
    )
    other = "<Placemark><LineString><coordinates>0,0 1,1</coordinates></LineString></Placemark>"
    namespace = "http://www.opengis.net/kml/2.2"
    return (
        f'<?xml version="1.0"?>\n{head}<kml '
        f'xmlns="{namespace}"><Folder>{marks}{other}</Folder></kml>'
    )


def geojson(points, **more):
    geometry = {"type": "MultiPoint", "coordinates": [[x, y, 30] for y, x in points]}
    features = [
        {"type": "Feature", "geometry": one, "properties": {"antennas": 2}}
        for one in (geometry, None)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more}, indent=1)


def save(name, text, encoding="utf-8", packing=""):
    data = text.encode(encoding)
    if packing in ("zip", "kmz"):
        with zipfile.ZipFile(f"{name}.{packing}", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("README.txt", "about")
            archive.writestr(name, data)
    else:
        Path(f"{name}.{packing}".rstrip(".")).write_bytes(gzip.compress(data) if packing else data)
    return f"{name}.{packing}".rstrip(".")


def test_a_declared_crs_is_followed():
    x, y = pyproj.Transformer.from_crs(4326, 3857).transform(*SITES.T)
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    net = sites(save("s.geojson", geojson(zip(y, x, strict=True), crs=crs)), near=NEAR)
    assert_allclose(net.stations_m, sites("ref_sites.csv").stations_m, atol=1e-6)
    with pytest.raises(ValueError, match="give the crs"):
        sites(save("s.geojson", geojson(zip(y, x, strict=True))))


def dms(degrees, sides):
    minutes, seconds = divmod(round(abs(degrees) * 3600, 6), 60)
    return f"{minutes // 60:.0f}°{minutes % 60:02.0f}'{seconds:.6f}\"{sides[degrees < 0]}"


# Each gives a header and one row's cells; a point's own decimal mark is always a point.
FORMS = {
    "plain": (["Lat", "Lon"], lambda lat, lon, mark: [mark(lat), mark(lon)]),
    "dms": (
        ["latitude", "longitude"],
        lambda lat, lon, mark: [mark(dms(lat, "NS")), mark(dms(lon, "EW"))],
    ),
    "wkt": (["name", "the_geom"], lambda lat, lon, mark: ["Café", f"POINT ({lon} {lat})"]),
    "pair": (["name", "Location"], lambda lat, lon, mark: ["a", f"({lat:.9f}, {lon:.9f})"]),
    "mapping": (
        ["id", "p"],
        lambda lat, lon, mark: ["7", json.dumps({"latitude": str(lat), "longitude": lon})],
    ),
    "opencellid": (None, lambda lat, lon, mark: ["LTE", *"12345", mark(lon), mark(lat), *"123450"]),
}
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([*FORMS, "kml", "geojson"]),
    st.sampled_from([",", ";", "\t", "|"]),
    ENCODINGS,
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Sites of 2026\n", "# exported\n\n"]),
    st.sampled_from(["", "gz", "zip", "kmz"]),
    st.integers(0, 10**6),
)
def test_random_tables_in_every_dialect_read_back(
    form, separator, encoding, end, title, packing, seed
):
    generator = np.random.default_rng(seed)
    centre = generator.uniform([-70, -170], [70, 170])
    points = (
        (centre + generator.uniform(-0.01, 0.01, (generator.integers(2, 9), 2))).round(6).tolist()
    )
    comma = separator == ";" and seed % 2

    def line(cells):
        quoted = (
            '"' + cell.replace('"', '""') + '"' if {separator, '"'} & set(cell) else cell
            for cell in cells
        )
        return separator.join(quoted) + "\n"

    if form in FORMS:
        header, row = FORMS[form]
        rows = [
            row(*point, lambda value: str(value).replace(".", "," if comma else "."))
            for point in points
        ]
        name, text = "s.csv", "".join(map(line, [header] * bool(header) + rows))
    else:
        name, text = f"s.{form}", (kml if form == "kml" else geojson)(points)
    clean = save("clean.csv", "lat,lon\n" + "".join(f"{lat},{lon}\n" for lat, lon in points))
    near = (*centre, 5000) if seed % 3 == 0 else None
    net = sites(save(name, (title + text).replace("\n", end), encoding, packing), clean, near=near)
    assert_allclose(net.stations_m, sites(clean, clean).stations_m, atol=1e-3)
    assert set(net.antennas) == {1 if form in FORMS else 2}


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([",", ";", "\t", " "]),
    ENCODINGS,
    st.lists(st.booleans(), min_size=6, max_size=6),
    st.integers(0, 999),
)
def test_random_gain_tables_read_back(separator, encoding, switches, seed):
    headed, indexed, remarked, totalled, titled, packed = switches
    generator = np.random.default_rng(seed)
    values = generator.uniform(-130, -60, generator.integers(3, 8, 2)).round(2)
    rows = [
        [str(10 + 3 * k if headed else k)] * indexed + list(map(str, row)) + ["ok"] * remarked
        for k, row in enumerate(values)
    ]
    rows += [["Total", *map(str, values.sum(axis=0))]] * (totalled and indexed)
    header = ["id"] * indexed + [f"AP{j}" for j in range(values.shape[1])] + ["seen"] * remarked
    text = "".join(separator.join(row) + "\n" for row in [header] * headed + rows)
    text = "Gains\n\n" * titled + text.replace(".", "," if separator == ";" else ".")
    assert_allclose(
        gains(save("g.csv", text, encoding, "gz" * packed)).gains(), 10 ** (values / 10)
    )


def test_angles_in_columns_of_their_own_are_put_together():
    header = "LAT_DEG,LAT_MIN,LAT_SEC,LAT_DIR,LON_DEG,LON_MIN,LON_SEC,LON_DIR\n"
    name = save("s.csv", header + "33,30,0,S,70,15,0,W\n33,30,36,S,70,15,0,W\n")
    assert_allclose(
        sites(name, save("u.csv", "lat,lon\n-33.51,-70.25\n")).users_m,
        sites(name, name).stations_m[1:],
        atol=1e-6,
    )


def test_bombs_and_entities_are_refused(monkeypatch):
    Path("secret.txt").write_text("8.6")
    entities = '<!DOCTYPE kml [<!ENTITY a SYSTEM "secret.txt"><!ENTITY b "&a;&a;">]>'
    for name, text, message in [
        ("s.kml", kml([(50.1, "&b;")], entities), "not valid KML .DTDForbidden"),
        ("s.kml", "<kml>" + "<a>" * 5000, "not valid KML"),
        ("s.geojson", "[" * 100_000, "not valid GeoJSON"),
        ("s.geojson", "[" * 200 + "]" * 200, "not valid GeoJSON"),
    ]:
        with pytest.raises(ValueError, match=message):
            sites(save(name, text))
    monkeypatch.setattr("sere._files.reading.MAX_BYTES", 2**20)
    for packing in ("gz", "zip"):
        with pytest.raises(ValueError, match="limit of 1,048,576 bytes"):
            sites(Path(save("s.csv", "lat,lon\n" + "\n" * 2**22, packing=packing)))


def test_mutated_files_give_a_result_or_a_refusal(tmp_path):
    outcomes = fuzz.fuzz(800, tmp_path)
    assert outcomes["read"] > 50 and outcomes["refused"] > 50
    assert outcomes.total() == outcomes["read"] + outcomes["refused"], outcomes


@pytest.mark.parametrize("point", ["unknown", ""])
def test_a_first_row_without_its_point_is_not_taken_for_the_header(point):
    header, _, *rest = (CASES / "sites/point_column.csv").read_text().splitlines()
    Path("s.csv").write_text("\n".join([header, f"A0,Elm Road,none,{point}", *rest]))
    with pytest.raises(ValueError, match="row 2"):
        sere.Network.from_files("s.csv", "s.csv", 1)


def test_a_first_cell_of_an_unknown_radio_is_kept():
    rows = (CASES / "sites/opencellid_noheader.csv").read_text().splitlines()
    Path("s.csv").write_text("\n".join(["6G" + rows[0][rows[0].index(",") :], *rows[1:]]))
    assert len(sere.Network.from_files("s.csv", "s.csv", 1).antennas) == len(rows)
