"""Whatever in a file would change the answer is used, named or asked about. The right values are BPR's."""

import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from cities import ALONE, CONFIG, LINKS, bpr, column, files, folder, tntp
from pytest import approx

from hovtcs.experiments import InputError, evaluate
from hovtcs.models.inputs.networks.roads import read_roads
from hovtcs.models.inputs.scenario import Scenario

USUAL = "init_node term_node capacity length free_flow_time b power"
ROW = "1 2 2000 10 10 0.15 4"
TOTAL = 3000 * bpr(10, 3000, 2000)


def read(keys):
    return read_roads(Scenario(**keys))


def numbers(keys):
    return {e.name: approx((e.capacity, e.free_flow_time)) for e in read(keys).links}


def said(keys):
    return " ".join(evaluate(keys).warnings)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("A,B,DISTANCE,CAPACITY,FFTIME,ALPHA,BETA\n1,2,10,2000,10,0.15,4\n", {}),
        ("Links\nFFTIME;CAP;B;A;DISTANCE\n10;2000;2;1;10\n", {}),
        ("from,to,length_km,speed_kph,lane_capacity,lanes\n1,2,10,60,1000,2\n", {}),
        ("from,to,Length (m),Speed (mph),Capacity (veh/h/ln),Lanes\n1,2,16093.44,60,1000,2\n", {}),
        ("i,j,length,fftt_sec,capacity\n1,2,10,600,2000\n", {}),
        ("i,j,length,fftt,capacity\n1,2,10,600,2000\n", {"time_unit": "seconds"}),
        ("i,j,length,fftt,capacity,lanes\n1,2,10,10,1000,2\n", {"capacity_is": "lane"}),
        ("ID,Dir,From ID,To ID,Length,AB_CAP,BA_CAP,AB_FFTT,BA_FFTT\n7,-1,2,1,10,5,2000,99,10\n", {}),
        ("i,j,length,fftt,CAP_AM,CAP_PM\n1,2,10,10,900,2000\n", {"period": "PM"}),
        (
            "$VISION\n* Links\n$LINK:NO;FROMNODENO;TONODENO;LENGTH;CAPPRT;V0PRT\n5;1;2;10.0km;2000;60km/h\n",
            {},
        ),
        (
            "von,nach,km,kap,zeit\n1,2,10,2000,10\n",
            {"columns": {"tail": "von", "head": "nach", "length": "km", "capacity": "KAP", "fftt": "zeit"}},
        ),
        (
            tntp(
                "Term node Init node Free Flow Time (h) Capacity Length B Power", f"2 1 {1 / 6} 2000 10 0.15 4"
            ),
            {},
        ),
        (
            tntp(
                USUAL + " lanes",
                "1 2 1000 10 600 0.15 4 2",
                tags="<ORIGINAL HEADER>~\tfrom\tto\tcapacity (per lane)\tlength (km)\tfftt (s)\talpha\tbeta",
            ),
            {},
        ),
        (tntp(USUAL, ROW, "2 1 0 1 inf 0.15 4"), {}),
        ("1,2,2000,10,10,0.15,4\n", {}),
    ],
)
def test_one_road_in_many_dialects(tmp_path, text, keys):
    result = evaluate(files(tmp_path, text) | keys)
    assert result.objective == approx(TOTAL) and not result.warnings


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (tntp(USUAL, "1 2 2000 30 0.5 0.15 4"), 'time_unit = "hour"'),
        (tntp(USUAL, "1 2 2000 2 140 0.15 4"), 'time_unit = "second"'),
        (tntp(USUAL.replace("time", "time(ticks)"), ROW), "unknown unit 'ticks'"),
        (tntp(USUAL.replace("free_flow_time", "zeit"), ROW), 'columns = {free_flow_time = "zeit"}'),
        (tntp(USUAL, ROW, tags="<DEMAND MULTIPLIER> 2"), "<DEMAND MULTIPLIER> is not used"),
        (tntp(USUAL + " speed toll", ROW + " 0 3"), 'toll_column = "toll"'),
        (tntp(USUAL, "1 2 200 10 10 0.15 4"), "15 times their capacity"),
        ("a,b,length,fftt,capacity,lanes\n1,2,10,10,2000,2\n", "Set capacity_is"),
        ("a,b,length,fftt,lane_capacity,lanes\n1,2,10,10,5400,3\n", "up to 5,400 cars"),
        ("i,j,length,fftt,capacity,a,b\n1,2,10,10,2000,0.15,4\n", "a is not used"),
        ("i,j,length,fftt,cap,oneway\n1,2,9,9,2000,False\n2,1,9,9,2000,False\n", 'columns = {oneway = ""}'),
        ("a,b,length,fftt,capacity,HOV_ONLY\n1,2,10,10,2000,1\n", "HOV_ONLY is not used"),
        (
            "i,j,length,fftt,capacity,b,alpha\n1,2,10,10,2000,0.15,0.8\n",
            "differ in b, which is used, and alpha",
        ),
        ("a,b,length,fftt,capacity\n1,2,10,10,2000\n2,4,9,9,900\n3,1,9,9,900\n", "pass through zones: 1; 2"),
    ],
)
def test_what_is_doubtful_is_named_with_its_key(tmp_path, text, words):
    assert words in said(files(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("von,nach,km,kap,zeit,x,y\n1,2,10,2000,10,0.15,4\n", {}, 'columns = {tail = "HEADING"'),
        ("a,b,length,capacity,congested\n1,2,10,2000,10\n", {}, "no column free_flow_time.*congested"),
        (tntp("init_node term_node length kap zeit b power", ROW), {}, "not in TNTP's order"),
        ("a,b,length,speed,capacity\n1,2,10,60,2000\n", {}, "Set length_unit"),
        (tntp(USUAL, ROW), {"columns": {"capacity": "cap_am"}}, "no column 'cap_am'"),
        (tntp(USUAL, ROW), {"time_unit": "day"}, "'day' is unknown"),
        (tntp(USUAL, ROW), {"columns": {"capcity": "b"}}, "Did you mean 'capacity'"),
        (tntp(USUAL, "1 2 2000 10 nan 0.15 4"), {}, "line 6: the link needs"),
        (tntp(USUAL, ROW), {"toll_column": "fee"}, "toll_column: The links have no column 'fee'"),
    ],
)
def test_what_is_ambiguous_is_asked(tmp_path, text, keys, words):
    with pytest.raises(InputError, match=words):
        evaluate(files(tmp_path, text) | keys)


def test_a_column_can_be_left_out_and_an_idle_key_is_warned_of(tmp_path):
    keys = files(tmp_path, "a,b,length,fftt,capacity,HOV_ONLY,toll\n1,2,10,10,2000,1,3\n")
    assert not said(keys | {"columns": {"HOV_ONLY": "", "toll": ""}})
    idle = said(keys | {"columns": {"zone_id": "taz"}, "period": "am"})
    assert "entry 'zone_id' has no effect" in idle and "'period' has no effect" in idle


def test_tntps_factors_steer_the_routes_but_are_no_time(tmp_path):
    """10 + 0.5 × 30 against 12 + 0.5 × 10, and then a toll of 90 at 0.1."""
    rows, header = ("1 2 1 30 10 0 4 0 0", "1 2 1 10 12 0 4 0 90"), USUAL + " speed toll"
    for tags, minutes, cost in (("", 10, 10), ("<DISTANCE FACTOR> 0.5", 12, 17)):
        results = evaluate(files(tmp_path, tntp(header, *rows, tags=tags))).results
        assert (results["total_time"], results["total_cost"]) == approx((3000 * minutes, 3000 * cost))
    both = tntp(header, *rows, tags="<DISTANCE FACTOR> 0.5\n<TOLL FACTOR> 0.1")
    assert evaluate(files(tmp_path, both)).objective == approx(30_000)


def test_osm2gmns_writes_the_capacity_of_all_lanes(tmp_path):
    link = (
        "link_id,name,osm_way_id,from_node_id,to_node_id,directed,dir_flag,length,facility_type,link_type,"
        "free_speed,lanes,capacity,allowed_uses,notes\n"
        '1,"Long, Road",7,1,2,1,1,10000,primary,3,60,2,2000,auto;walk,\n'
    )
    keys = folder(tmp_path, link=link, config=None) | {"length_unit": "meter", "speed_unit": "kph"}
    assert evaluate(keys).objective == approx(TOTAL) and "capacity_is" in said(keys)
    assert not said(keys | {"capacity_is": "link"}) and numbers(keys | {"capacity_is": "lane"}) == {
        "1": (4000, 10)
    }


def test_path4gmns_has_columns_for_each_period(tmp_path):
    link = (
        "link_id,from_node_id,to_node_id,dir_flag,length,free_speed,lanes,capacity,VDF_fftt1,VDF_cap1,VDF_alpha1,"
        "VDF_beta1,VDF_fftt2,VDF_cap2\n1,1,2,1,10,60,2,1000,12,4000,0.5,2,11,3000\n"
    )
    keys = folder(tmp_path, link=link)
    assert evaluate(keys).objective == approx(3000 * bpr(12, 3000, 4000, 0.5, 2)) and "`period`" in said(keys)
    assert not said(keys | {"period": 1}) and numbers(keys | {"period": 2}) == {"1": (3000, 11)}


def test_aequilibrae_exports_a_row_for_each_direction_and_letters_for_modes(tmp_path):
    keys = folder(
        tmp_path,
        link="link_id,from_node_id,to_node_id,directed,length,allowed_uses,dir_flag,free_speed,lanes,capacity\n"
        "1,1,2,0,10,ct,1,60,2,2000\n2,1,2,1,1,wT,1,60,1,900\n1,2,1,1,10,ct,-1,30,1,800\n",
        node="node_id,is_centroid\n1,1\n2,1\n",
        use_definition="use,persons_per_vehicle,pce,mode_id\ncar,1,1,c\ntransit,1,3,t\nwalk,1,1,w\ntruck,1,2,T\n",
    )
    assert numbers(keys) == {"1:forth": (2000, 10), "1:back": (800, 20)}
    trucks = {"name": "trucks", "trips_scale": 0.1, "uses": "truck", "can_carpool": False}
    assert column(evaluate(keys | {"classes": [ALONE, trucks]}), "link_load")["2"] == approx(2 * 300 / 900)


def test_aequilibraes_own_table_has_both_directions_in_a_row(tmp_path):
    text = (
        "link_id,a_node,b_node,direction,distance,modes,speed_ab,speed_ba,capacity_ab,capacity_ba\n"
        "1,1,2,0,10000,cw,60,30,2000,800\n2,1,2,-1,5000,c,,50,,700\n3,1,2,1,9,w,5,,9,\n"
    )
    keys = files(tmp_path, text) | {"length_unit": "m", "speed_unit": "kph"}
    assert numbers(keys) == {"1:forth": (2000, 10), "1:back": (800, 20), "2": (700, 6)}


SEGMENT = "segment_id,link_id,ref_node_id,start_lr,end_lr,lanes,r_lanes_added,free_speed\n"


@pytest.mark.parametrize(
    ("rows", "minutes"),
    [
        ("1,a,1,0,10000,1,-1,\n", bpr(10, 3000, 1000)),
        ("1,a,1,0,2000,,-1,\n", bpr(2, 3000, 1000) + bpr(8, 3000, 2000)),
        # From the other end, and within another.
        (
            "1,a,1,0,6000,3,,30\n2,a,2,9000,10000,1,,\n",
            bpr(2, 3000, 1000) + bpr(10, 3000, 3000) + bpr(4, 3000, 2000),
        ),
    ],
)
def test_segments_are_stretches_in_series(tmp_path, rows, minutes):
    result = evaluate(folder(tmp_path, segment=SEGMENT + rows))
    assert result.objective == approx(3000 * minutes) and not result.warnings


def test_a_segment_needs_its_unit(tmp_path):
    config = CONFIG.replace("meter", "")
    assert "short_length" in said(folder(tmp_path, config=config, segment=SEGMENT + "1,a,1,0,9,1,,\n"))


@pytest.mark.parametrize(
    ("rows", "links"),
    [
        ("1,hov2\n2,auto\n", {"a:hov2": 1000, "a:general": 1000}),
        ("-1,auto\n1,auto\n2,\n3,bike\n", {"a": 2000}),
        ("1,auto\n2,bus\n", {"a": 1000}),
        ('1,"HOV3+, bus"\n', {"a:hov3": 1000, "a:general": 1000}),
    ],
)
def test_the_lane_table_overrides_the_link(tmp_path, rows, links):
    lane = "link_id,lane_num,allowed_uses\n" + "".join(f"a,{row}" for row in rows.splitlines(True))
    assert {link.name: link.capacity for link in read(folder(tmp_path, lane=lane)).links} == links


TIMED = {
    "link_tod": "link_id,time_day,timeday_id,lanes,toll\na,01111100_0700_0900,,1,\na,,night,3,2\n",
    "time_set_definitions": "timeday_id,wednesday,saturday,start_time,end_time\nnight,1,1,22:00,05:00\n"
    "AM,true,false,07:30,08:30\n",
}


@pytest.mark.parametrize(
    ("period", "lanes"),
    [
        ("01111100_0700_0900", 1),
        ("8:00", 1),
        ("am", 1),
        ("sat 08:00", 2),
        ("12:00", 2),
        ("Night", 3),
        ("01:00", 3),
    ],
)
def test_a_period_picks_the_rows_that_hold_in_it(tmp_path, period, lanes):
    keys = folder(tmp_path, **TIMED) | {"period": period, "toll_column": "toll"}
    result = evaluate(keys)
    assert result.objective == approx(3000 * bpr(10, 3000, 1000 * lanes)) and not result.warnings
    assert result.results["revenue"] == approx(6000 * (lanes == 3))


def test_times_of_day_are_never_passed_over_in_silence(tmp_path):
    keys = folder(tmp_path, **TIMED, movement="mvmt_id,penalty\n1,30\n")
    assert "link_tod.csv is not used. Choose its rows with `period`" in said(keys)
    assert "a part of the period" in said(keys | {"period": "08:00-10:00"}) and "movement.csv" in said(keys)
    with pytest.raises(InputError, match="no period 'pm'.*night"):
        read(keys | {"period": "pm"})


def test_a_lane_is_kept_for_carpools_only_in_its_hours(tmp_path):
    keys = folder(
        tmp_path,
        lane="lane_id,link_id,lane_num\nx,a,1\ny,a,2\n",
        lane_tod="lane_id,time_day,allowed_uses\nx,01111100_0700_0900,hov2\n",
    )
    totals = [evaluate(keys | {"period": period}).objective for period in ("08:00", "11:00")]
    assert totals == approx([3000 * bpr(10, 3000, 1000), TOTAL])


def test_no_word_counts_by_a_part_of_it(tmp_path):
    link = LINKS + "a,1,2,true,10,60,2,1000,auto,\nb,1,3,true,1,60,2,1000,,\nc,3,2,true,1,60,2,1000,,\n"
    link += "d,1,2,true,1,60,2,1000,no_auto,\ne,1,2,true,1,60,2,1000,business,\n"
    node = "node_id,zone_id,node_type\n1,1,centroid\n2,2,Centroid\n3,,not_a_centroid\n"
    keys = folder(tmp_path, link=link, node=node)
    assert column(evaluate(keys), "link_cars") == approx({"a": 0, "b": 3000, "c": 3000})
    assert all(word in said(keys) for word in ("not_a_centroid", "'no_auto'", "'business'"))


def test_a_zone_is_never_a_junction_that_has_its_id(tmp_path):
    link = LINKS + "a,1,3,true,5,60,2,1000,,\nb,3,2,true,5,60,2,1000,,\n"
    keys = folder(
        tmp_path, link=link, node="node_id,zone_id\n1,1\n2,2\n3,\n", demand="o,d,trips\n1,2,5\n3,2,7\n"
    )
    with pytest.raises(InputError, match='7 trips for zones.*: 3.*zone_id = "node_id"'):
        read(keys)
    assert evaluate(keys | {"columns": {"zone_id": "node_id"}}).objective == approx(85, rel=1e-6)


@pytest.mark.parametrize("more", [{"policy": "general"}, {"policy": "credits", "trading_cost": 0.5}])
def test_a_zone_may_use_any_of_its_nodes_but_is_no_short_cut(tmp_path, more):
    """From zone 1 the two roads of 10 + x / 100 share the trips. From zone 3 nobody jumps from p to q."""
    link = "link_id,from_node_id,to_node_id,directed,length,free_flow_time,lanes,capacity,b,power\n"
    link += "pz,p,z,1,10,10,1,1000,1,1\nqz,q,z,1,10,10,1,1000,1,1\nsp,s,p,1,1,1,1,1000,0,1\n"
    node, demand = "node_id,zone_id\np,1\nq,1\nz,2\ns,3\n", "o,d,trips\n1,2,100\n3,2,900\n"
    design = {"lov_credits": 1, "hov_credits": 1} if "trading_cost" in more else {}
    result = evaluate(folder(tmp_path, link=link, node=node, demand=demand) | more, design=design)
    assert column(result, "link_cars") == approx({"pz": 900, "qz": 100, "sp": 900})


def test_zones_that_only_another_table_has_are_named(tmp_path):
    keys = folder(tmp_path, node="node_id\n1\n2\n", zone="zone_id,boundary\n1,\n2,\n")
    assert "zone.csv is not used" in said(keys) and not said(keys | {"columns": {"zone_id": "node_id"}})


def test_a_table_of_links_takes_its_zones_from_the_nodes(tmp_path):
    text = 'a;b;length;fftt;cap;wkt\n7;8;10;10;2000;"LINESTRING (0 0, 1 1, 2 2, 3 3, 4 4, 5 5, 6 6, 9 9)"\n'
    text += "7;9;1;1;2000;\n9;8;1;1;2000;\n"
    keys = files(tmp_path, text, nodes="n,zone_id,is_centroid\n7,1,1\n8,2,1\n9,3,1\n")
    assert evaluate(keys).objective == approx(TOTAL) and len(read(keys).links[0].shape) == 8


def test_pairs_with_no_route_can_be_left_out(tmp_path):
    keys = folder(tmp_path, demand="o,d,trips\n1,2,3000\n2,1,40\n")
    with pytest.raises(InputError, match="no route for 40 trips.*skip_unreachable"):
        evaluate(keys)
    result = evaluate(keys | {"skip_unreachable": True})
    assert result.objective == approx(TOTAL) and "no route for 40 trips" in result.warnings[0]
    assert result.results["cars"] == 3000


@pytest.mark.parametrize(
    ("text", "keys", "warning"),
    [
        ("FromZone,ToZone,Vehicles\n1,2,3000\n", {"trips_unit": "vehicles"}, ""),
        ("x,y,n\n2,1,3000\n", {"columns": {"origin": "y", "destination": "x"}}, ""),
        ("<END OF METADATA>\nOrigin 1\n1 , 0 ; 2 , 3000 ;\n", {}, ""),
        ("o,d,period,trips\n1,2,AM,3000\n1,2,PM,7\n", {"period": "am"}, ""),
        ("o,d,period,trips\n1,2,AM,2000\n1,2,PM,1000\n", {}, "Choose one with period"),
        (
            "o,d,mode,trips\n1,2,sov,3000\n1,2,truck,7\n",
            {"trips_matrix": "sov"},
            "no class takes truck (7 in all)",
        ),
        ("o,d,trips,trucks\n1,2,3000,7\n", {}, "no class takes trucks (7 in all)"),
        ("o,d,trips\n1,2,3000\n1,1,\n2,2,NaN\n", {}, "left out: 2"),
    ],
)
def test_tables_of_trips(tmp_path, text, keys, warning):
    result = evaluate(files(tmp_path, tntp(USUAL, ROW), text) | keys)
    assert result.objective == approx(TOTAL) and bool(warning) == bool(result.warnings)
    assert warning in " ".join(result.warnings)


def omx(tmp_path, values, attributes=None, **lookups):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "trips.omx", "w") as file:
        file.create_dataset("data/am", data=values).attrs.update(attributes or {})
        for name, (ids, dim) in lookups.items():
            file.create_dataset(f"lookup/{name}", data=ids).attrs.update({} if dim is None else {"DIM": dim})
    return files(tmp_path, tntp(USUAL, ROW)) | {"trips": str(tmp_path / "trips.omx")}


@pytest.mark.parametrize(
    ("values", "attributes", "lookups"),
    [
        (np.float32([[0, 3000], [-9.9, 0]]), {"NA": -9.9}, {"taz": ([1, 2], None)}),
        ([[np.nan, 3000], [np.nan, 0]], {"NA": np.nan}, {"taz": ([b"1", b"2"], None)}),
        ([[np.nan, 3000], [0, np.inf]], {}, {"taz": ([1.0, 2.0], None)}),
        ([[3000, 0], [0, 0]], {}, {"from": ([1, 2], 0), "to": ([2, 1], 1)}),
        ([[0, 3000]], {}, {"from": ([1], None), "to": ([1, 2], None)}),
    ],
)
def test_omx_attributes(tmp_path, values, attributes, lookups):
    assert evaluate(omx(tmp_path, values, attributes, **lookups)).objective == approx(TOTAL)


def test_doubtful_omx(tmp_path):
    assert "productions and attractions" in said(omx(tmp_path, [[0, 5], [0, 0]], {"pa-format": 1}))
    with pytest.raises(InputError, match="am: the trips from 2 to 1 are nan.*attribute NA"):
        read(omx(tmp_path, [[0, 5], [np.nan, 0]]))


@pytest.mark.slow
@pytest.mark.parametrize("is_square", [False, True])
def test_a_table_past_the_limit_is_refused_before_it_fills_the_memory(tmp_path, monkeypatch, is_square):
    """Its 19 MB as lists of cells would take over 400."""
    monkeypatch.setattr("hovtcs.models.inputs.networks.records.MAX_PAIRS", 100_000)
    zones = range(1, 2100 if is_square else 1200)
    if is_square:
        text = "".join(f",{d}" for d in zones) + "\n" + "".join(f"{o}{',1.5' * len(zones)}\n" for o in zones)
    else:
        text = "o,d,trips\n" + "".join(f"{o},{d},1.25\n" for o in zones for d in zones)
    keys = files(tmp_path, tntp(USUAL, ROW), text)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="over 100,000 pairs"):
            read(keys)
        assert tracemalloc.get_traced_memory()[1] < 120e6
    finally:
        tracemalloc.stop()


ONE = "A,B,length,fftt,cap\n1,2,10,10,2000\n"
# A road that is written against the trips, beside a slow one.
TURNED = "A,B,length,fftt,cap,{}\n2,1,10,10,2000,{}\n1,2,50,50,2000,{}\n"
# The road, beside a short cut.
CUT = "A,B,length,fftt,cap,{}\n1,2,10,10,2000,{}\n1,2,5,5,2000,{}\n"
VISUM = "$LINK:NO;FROMNODENO;TONODENO;TSYSSET;LENGTH;NUMLANES;CAPPRT;V0PRT;T0PRT\n"
TSYS = {"columns": {"allowed_uses": "TSYSSET"}}


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (TURNED.format("TWO_WAY", 1, 0), {}, ""),
        (TURNED.format("Bidirectional", "yes", "no"), {}, ""),
        (TURNED.format("REV", 2, 1), {"columns": {"two_way": "REV"}}, ""),
        (TURNED.format("TWOWAY", 1, 0), {"columns": {"directed": "TWOWAY"}}, "opposite of directed"),
        (TURNED.format("oneway", -1, "yes"), {}, ""),
        (TURNED.format("oneway", -1, 0), {}, 'direction = "oneway"'),
        (CUT.format("facility_type", "hot", "rail"), {}, "kept for rail"),
        (CUT.format("link_type", "primary", "footway"), {}, "kept for walk"),
        (CUT.format("facility_type", "trail road", "HOV 3+ lane"), {}, "kept for hov3"),
        (
            CUT.format("USE", 1, 2),
            {"columns": {"allowed_uses": "USE"}, "use_codes": {"1": "all", "2": "hov2"}},
            "",
        ),
        (
            CUT.format("Modes", "cb", "b"),
            {"columns": {"allowed_uses": "Modes"}, "use_codes": {"c": "auto", "b": "bus"}},
            "",
        ),
        (
            CUT.format("Modes", "cb", "b"),
            {"columns": {"allowed_uses": "Modes"}, "classes": [ALONE | {"uses": "c"}]},
            "use_codes",
        ),
        ("a_node,b_node,direction,length,fftt,cap,modes\n2,1,0,10,10,2000,cw\n1,2,0,5,5,9,w\n", {}, ""),
        (VISUM + "1;1;2;CAR;10.000km;1;2000;60km/h;\n2;2;1;CAR;0.250km;1;900;60km/h;\n", TSYS, ""),
        (VISUM + "1;1;2;CAR;10km;1;2000;60km/h;9min 60s\n2;1;2;;1km;1;900;60km/h;1min\n", TSYS, ""),
        (
            "$VISION\n" + VISUM + "1;1;2;CAR;10.000km;1;2000;60km/h;\n1;2;1;;10.000km;0;0;0km/h;\n",
            {},
            "TSYSSET",
        ),
        ("A;B;length;fftt;cap\n1;2;10;10;2.000\n", {"decimal_mark": ","}, ""),
        ("A;B;length;fftt;cap\n1;2;10;10.000;2000\n", {"decimal_mark": "."}, ""),
    ],
)
def test_only_the_road_is_taken(tmp_path, text, keys, words):
    result = evaluate(files(tmp_path, text) | keys)
    assert result.objective == approx(TOTAL)
    assert [words in each for each in result.warnings] == [True] * bool(words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TURNED.format("REV", 1, 0), "two_way ="),
        (TURNED.format("TWO_WAY_FLAG", 1, 0), "two_way ="),
        (TURNED.format("ONEWAY_FLAG", 0, 0), "directed ="),
        (CUT.format("USE", 1, 2), "allowed_uses ="),
        (CUT.format("ACTIVE", 1, 0), "use_codes ="),
        (CUT.format("facility_type", "road", "freeway with HOV"), "taken as open to all"),
    ],
)
def test_a_column_that_is_not_used_has_its_own_remedy(tmp_path, text, words):
    assert words in said(files(tmp_path, text))


def test_unknown_codes_and_an_unknown_mark_name_their_keys(tmp_path):
    with pytest.raises(InputError, match="use_codes"):
        read(files(tmp_path, CUT.format("USE", 1, 2)) | {"columns": {"allowed_uses": "USE"}})
    with pytest.raises(InputError, match="row 2.*decimal_mark"):
        read(files(tmp_path, "A;B;length;fftt;cap\n1;2;10;10;2.000\n"))


@pytest.mark.parametrize(
    ("headings", "cells", "toll", "words"),
    [
        ("AB_Toll,BA_Toll", "1,2", 2, ""),
        ("toll_ab_am,toll_ba_am", "1,0", 0, ""),
        ("AB_Toll", "1", 1, "charged both ways"),
        ("toll_per_km", "0.1", 1, ""),
        ("Toll ($/mile)", "1.609344", 10, ""),
        ("toll_rate", "0.1", 0.1, "once on each link"),
        ("TOLL,TOLL_TRK", "1,4", 1, "toll_trk are not charged"),
    ],
)
def test_the_toll_on_the_way_back(tmp_path, headings, cells, toll, words):
    keys = files(tmp_path, f"A,B,dir,length_km,fftt,cap,{headings}\n2,1,0,10,10,2000,{cells}\n")
    result = evaluate(keys | {"toll_column": headings.split(",")[0]})
    assert sum(column(result, "link_revenue").values()) == approx(3000 * toll)
    assert [words in each for each in result.warnings] == [True] * bool(words)


@pytest.mark.parametrize(
    "trips",
    [
        "o,d,class,trips\n1,2,SOV,3000\n1,2,TRK,200\n2,1,TRK,300\n",
        "o,d,SOV,TRK,total\n1,2,3000,500,3500\n",
        None,
    ],
)
def test_trips_that_no_class_takes_are_named(tmp_path, trips):
    keys = files(tmp_path, ONE + "2,1,10,10,2000\n", trips or "") | {"trips_matrix": "SOV"}
    if trips is None:
        with pytest.importorskip("h5py").File(keys["trips"], "w") as file:
            file["data/SOV"], file["data/TRK"] = [[0, 3000], [0, 0]], [[0, 200], [300, 0]]
            file["lookup/zone"] = [1, 2]
    assert "no class takes TRK (500 in all)." in said(keys)
    assert not said(keys | {"columns": {"TRK": ""}})
    assert not said(keys | {"classes": [ALONE, ALONE | {"name": "b", "trips_matrix": "TRK"}]})


@pytest.mark.parametrize(
    ("heading", "unit", "other"),
    [
        ("person_trips", "persons", "vehicles"),
        ("cars", "vehicles", "persons"),
        ("Trips (veh)", "vehicles", "persons"),
    ],
)
def test_a_heading_that_contradicts_the_unit_of_trips(tmp_path, heading, unit, other):
    keys = files(tmp_path, ONE, f"o,d,{heading}\n1,2,3000\n")
    assert f'trips_unit = "{unit}"' in said(keys | {"trips_unit": other})
    assert not said(keys | {"trips_unit": unit})


@pytest.mark.parametrize(
    ("entry", "cars"), [(ALONE, 3600), ({"name": "a", "share": 1, "persons_a_vehicle": 2}, 2250)]
)
def test_a_class_with_no_uses_has_the_pce_of_its_cars(tmp_path, entry, cars):
    keys = folder(tmp_path, use_definition="use,persons_per_vehicle,pce\nauto,1,1.2\nhov2,2,1.5\n")
    result = evaluate(keys | {"classes": [entry]})
    assert result.objective == approx(3000 * bpr(10, cars, 2000)) and not result.warnings


def test_a_table_with_no_centroids_says_so(tmp_path):
    assert any("pass through zones" in note for note in read(files(tmp_path, ONE)).notes)


@pytest.mark.parametrize(
    ("period", "trips", "fits"),
    [
        ("07:00-09:00", 3000, True),
        ("08:00", 3000, True),
        ("AM", 3000, True),
        ("07:00-10:00", 3400, True),
        ("07:00-08:00", 3000, False),
    ],
)
def test_a_time_picks_the_trips_of_its_period(tmp_path, period, trips, fits):
    keys = folder(
        tmp_path,
        demand="o,d,time_period,volume\n1,2,0700_0900,3000\n1,2,0900_1000,400\n1,2,1600_1800,100\n",
        time_set_definitions="timeday_id,wednesday,start_time,end_time\nAM,1,07:00,09:00\n",
    )
    result = evaluate(keys | {"period": period})
    assert result.objective == approx(trips * bpr(10, trips, 2000)) and bool(result.warnings) != fits


@pytest.mark.parametrize(("period", "lanes", "words"), [(1, 2, "link_tod.csv has no period"), ("08:00", 1, "")])
def test_numbered_columns_beside_times_of_day(tmp_path, period, lanes, words):
    keys = folder(
        tmp_path,
        link=LINKS.replace("toll", "VDF_fftt1") + "a,1,2,true,10,60,2,1000,,12\n",
        link_tod="link_id,time_day,lanes\na,01111100_0700_0900,1\n",
    )
    result = evaluate(keys | {"period": period})
    assert result.objective == approx(3000 * bpr(12, 3000, 1000 * lanes)) and words in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("key", "rows", "width"), [("network", 51_000, 1), ("trips", 101_000, 1), ("trips", 400, 400)]
)
def test_an_oversize_workbook_is_refused_unread(tmp_path, monkeypatch, key, rows, width):
    openpyxl.Workbook().save(small := io.BytesIO())
    sheet = (
        "<worksheet><sheetData>" + f"<row>{'<c><v>1</v></c>' * width}</row>" * rows + "</sheetData></worksheet>"
    )
    with zipfile.ZipFile(small) as parts, zipfile.ZipFile(tmp_path / "big.xlsx", "w") as book:
        for name in parts.namelist():
            book.writestr(name, sheet if name.endswith("sheet1.xml") else parts.read(name))
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(InputError, match="the limit"):
        read(files(tmp_path, ONE) | {key: str(tmp_path / "big.xlsx")})


def test_a_pair_under_two_spellings_of_one_period_is_a_repeat(tmp_path):
    keys = files(tmp_path, ONE, "o,d,period,trips\n1,2,AM,2000\n1,2,am,1000\n")
    assert "repeats pairs" in said(keys | {"period": "AM"})
