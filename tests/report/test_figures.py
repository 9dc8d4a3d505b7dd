import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path

from symstat import InputError, PointGroup
from symstat.report import (
    CLASSES_PER_PAGE,
    draw_figure,
    draw_mask_preview,
    draw_symmetry_axes,
    figure_names,
    figure_title,
    gallery_classes,
    save_figure,
)
from symstat.report.charts import UnitChart
from symstat.report.directions import MOST_DOTS
from symstat.report.reading import mapped_array

GROUPS = ["C1", "C2", "C7", "C120", "D1", "D2", "D7y", "T", "T222", "O", "I1", "I2", "I3", "I2n3r", "I2:C5", "O:D3"]


@pytest.fixture(scope="module")
def classified(results):
    return results.classify()


@pytest.fixture(scope="module")
def located(results):
    return results.locate(site={"copies": {"several": True, "mean": 1.7, "distribution": [0.1, 0.3, 0.4, 0.2]}})


def parts(holder, gid):
    return holder.findobj(lambda artist: artist.get_gid() == gid)


def places(holder, gid):
    return np.concatenate([line.get_xydata() for line in parts(holder, gid)])


def shown_classes(figure):
    return [int(axes.get_gid().partition("class-")[2]) for axes in figure.axes]


def rendered(figure):
    figure.canvas.draw()
    return np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3].astype(int)


def colour_at(pixels, axes, place):
    x, y = axes.transData.transform(place).astype(int)
    return pixels[y, x]


def is_yellow(colour):
    return colour[0] > 190 and colour[1] > 160 and colour[2] < 80


def is_blue(colour):
    return colour[2] > 190 and colour[0] < 90


def centre(box):
    return box.get_x() + box.get_width() / 2, box.get_y() + box.get_height() / 2


def test_classes_are_ordered_by_evidence(classified):
    assert gallery_classes(classified) == [*range(24, 0, -2), *range(1, 24, 2)]
    assert gallery_classes(classified, cluster=1) == [*range(12, 0, -2), *range(1, 12, 2)]


def test_side_views_of_a_site_come_first(results):
    result = results.locate()
    assert gallery_classes(result) == [3, 2, 1]
    result.summary["classes"][2]["highlights"][0].update(x=25.0, y=24.0)
    assert gallery_classes(result) == [2, 1, 3]


def test_pages_show_every_class_once(classified):
    pages = [shown_classes(draw_figure(classified, "gallery", page=page)) for page in range(3)]
    assert len(pages[0]) == CLASSES_PER_PAGE
    assert [number for page in pages for number in page] == gallery_classes(classified)
    assert shown_classes(draw_figure(classified, "gallery", cluster=1, page=1)) == [9, 11]


@pytest.mark.parametrize(("sign", "has_colour"), [(1, is_yellow), (-1, is_blue)])
def test_the_red_box_holds_the_feature(results, sign, has_colour):
    result = results.classify(sign=sign)
    figure = draw_figure(result, "gallery")
    pixels = rendered(figure)
    for axes, number in zip(figure.axes, shown_classes(figure)):
        (highlight,) = result.summary["classes"][number - 1]["highlights"]
        average, difference, overlay, enlarged = parts(axes, "highlight")
        assert centre(average) == (highlight["x"], highlight["y"]) and average.get_width() == highlight["width"]
        assert average.get_edgecolor() == pytest.approx((1, 0, 0, 1), abs=0.2)
        assert sign * (colour_at(pixels, axes, centre(difference))[0] - 128) > 100
        assert has_colour(colour_at(pixels, axes, centre(overlay)))
        assert enlarged.get_width() > 2 * average.get_width()
    axes = figure.axes[1]  # its feature is clear of the shell
    box = parts(axes, "highlight")[3]
    beside = np.add(box.get_xy(), (box.get_width() - 3, 3))
    assert sign * (colour_at(pixels, axes, centre(box))[0] - colour_at(pixels, axes, beside)[0]) > 60
    assert max(colour_at(pixels, axes, centre(box))[:3]) < 230  # it is not burnt out


def test_a_class_without_evidence_gets_no_box_and_no_colour(classified):
    figure = draw_figure(classified, "gallery", page=2)
    assert len(figure.axes) == 4 and not parts(figure, "highlight")
    assert np.ptp(rendered(figure), axis=2).max() == 0


def test_a_box_at_the_edge_stays_in_its_panel(results):
    result = results.classify()
    result.summary["classes"][-1]["highlights"][0]["x"] = 46.0
    box = parts(draw_figure(result, "gallery").axes[0], "highlight")[0]
    assert (box.get_x(), box.get_x() + box.get_width()) == (40, 47)


def test_scale_bars_are_true(classified):
    for name, pixel_angstrom in (("gallery", 5), ("rounds", 10)):
        axes = draw_figure(classified, name).axes[0]
        assert np.ptp(places(axes, "scale")[:, 0]) * pixel_angstrom == pytest.approx(50)
        assert "50 Å" in [text.get_text() for text in axes.texts]


def test_rounds_run_from_the_start_to_the_boxed_feature(classified):
    assert shown_classes(draw_figure(classified, "rounds")) == gallery_classes(classified)[:4]
    figure = draw_figure(classified, "rounds", classes=[6, 3])
    assert shown_classes(figure) == [6, 3] and not parts(figure.axes[1], "highlight")
    axes, pixels = figure.axes[0], rendered(figure)
    x, y = centre(parts(axes, "highlight")[0])
    assert is_yellow(colour_at(pixels, axes, (x, y))) and not is_yellow(colour_at(pixels, axes, (x % 25, y)))
    titles = [text.get_text() for text in axes.texts if text.get_text().startswith(("Start", "Round"))]
    assert (titles[0], titles[1], titles[-1]) == ("Start", "Round 1", "Round 12") and len(set(titles)) == len(titles)


@pytest.mark.parametrize("sym", GROUPS)
def test_the_outline_holds_all_directions_and_has_the_area_of_one_unit(results, sym):
    result = results.cluster(sym, count=200)
    chart, figure = UnitChart(result.group), draw_figure(result, "unit")
    x, y = chart.flatten(chart.outline()).T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert area == pytest.approx(4 * 180**2 / np.pi / result.group.order, rel=0.005)
    dots = places(figure, "directions")
    assert len(dots) == 200 and Path(np.stack([x, y], axis=1)).contains_points(dots).mean() > 0.99
    bars = parts(figure, "sizes")[0].get_paths()
    assert [bar.vertices[:, 0].max() for bar in bars] == [entry["size"] for entry in result.summary["clusters"]]


@pytest.mark.parametrize("sym", GROUPS)
def test_the_sphere_shows_both_ends_of_every_axis(sym):
    group, figure = PointGroup.parse(sym), draw_symmetry_axes(sym)
    for fold in (2, 3, 4, 5, 7, 120):
        # An end on the rim shows on both discs.
        expected = sum(4 if abs(axis[2]) < 1e-9 else 2 for axis, own in group.axes if own == fold)
        assert sum(len(line.get_xdata()) for line in parts(figure.axes[0], f"axes-{fold}")) == expected


def test_the_icosahedral_unit_has_its_axes_at_the_known_angles(results):
    axes = draw_figure(results.cluster("I4"), "unit").axes[0]
    for fold, degrees in ((5, [0]), (3, [37.377, 37.377]), (2, [31.717])):
        assert places(axes, f"axes-{fold}")[:, 1] == pytest.approx(degrees, abs=1e-3)


def test_settings_differ_in_the_preview():
    for sym, along in (("I2", 0), ("I1", 1)):
        axes = draw_symmetry_axes(sym).axes[0]
        offsets = places(axes, "axes-5") - (-1.3, 0)
        assert np.abs(offsets[np.linalg.norm(offsets, axis=1).argmin()]).argmax() == along


def test_dots_have_the_colour_of_their_cluster(results):
    result = results.cluster("C1", clusters=6)
    figure = draw_figure(result, "unit")
    counts = {
        matplotlib.colors.to_rgba(line.get_color()): len(line.get_xdata()) for line in parts(figure, "directions")
    }
    bars = [counts[tuple(colour)] for colour in parts(figure, "sizes")[0].get_facecolor()]
    assert bars == [entry["size"] for entry in result.summary["clusters"]]


def test_the_sphere_repeats_directions_unless_their_mates_are_known(results, located):
    assert len(places(draw_figure(results.cluster("D3"), "sphere"), "directions")) == 400 * 6
    assert len(places(draw_figure(located, "sphere"), "directions")) == 400


def test_a_large_set_is_sampled_and_read_in_place(results):
    result = results.cluster("C2", count=200_000)
    assert len(places(draw_figure(result, "unit"), "directions")) == MOST_DOTS
    for name in ("directions", "clusters"):
        assert isinstance(mapped_array(result, name), np.memmap)
        assert np.array_equal(mapped_array(result, name), result.arrays[name])


def test_stats_marks_the_mean_and_counts_every_particle(results):
    result = results.stats()
    assert places(draw_figure(result, "unit").axes[0], "mean")[0, 1] == pytest.approx(36.87, abs=0.01)
    assert parts(draw_figure(result, "spread"), "histogram")[0].get_data().values.sum() == 300
    counts = parts(draw_figure(result, "comparison"), "histogram")[0].get_data().values
    assert counts[counts > 0].tolist() == [150, 50]


@pytest.mark.parametrize("name", ["slices", "projections"])
def test_the_circle_is_on_the_feature_in_every_view(located, name):
    figure = draw_figure(located, name)
    pixels = rendered(figure)
    for axes, expected, labels in zip(figure.axes, [(50, -30), (50, 60), (-30, 60)], ["xy", "xz", "yz"]):
        symmetric, asymmetric, difference = (circle.center for circle in parts(axes, "site"))
        assert symmetric == expected and (axes.get_xlabel(), axes.get_ylabel()) == tuple(f"{c} (Å)" for c in labels)
        assert colour_at(pixels, axes, asymmetric)[0] > colour_at(pixels, axes, symmetric)[0] + 20
        assert is_yellow(colour_at(pixels, axes, difference))


@pytest.mark.parametrize("sym", ["I2", "C7", "O:D3"])
def test_the_site_is_marked_where_the_evidence_peaks(results, sym):
    figure = draw_figure(results.locate(sym), "sites")
    assert colour_at(rendered(figure), figure.axes[0], places(figure.axes[0], "sites")[0]).max() < 170
    profile = places(figure, "profile")
    assert profile[profile[:, 1].argmax(), 0] == pytest.approx(np.linalg.norm([50, -30, 60]), abs=8)


def test_confidence_copies_and_fsc_show_their_numbers(located):
    counts = parts(draw_figure(located, "confidence"), "histogram")[0].get_data().values
    assert (counts[0], counts[-1]) == (152, 248)
    assert [bar.get_height() for bar in draw_figure(located, "copies").axes[0].patches] == [10, 30, 40, 20]
    figure = draw_figure(located, "fsc")
    assert np.array_equal(places(figure, "fsc_site")[:, 1], located.arrays["fsc_site"])
    assert "21.5 Å" in parts(figure, "fsc_site")[0].get_label()
    assert "limit" in parts(figure, "fsc")[0].get_label()


def test_nothing_detected_offers_no_map(results):
    result = results.locate(detected=False)
    assert figure_names(result) == ["unit", "sphere", "sites", "surfaces"] and gallery_classes(result) == []
    figure = draw_figure(result, "sites")
    assert figure.texts[0].get_text().startswith("Nothing was detected") and not parts(figure, "sites")


def test_the_mask_preview_dims_what_is_outside():
    image = np.ones((60, 60))
    image[:10] = 0
    figure = draw_mask_preview(image, 2.0, 30.0)
    pixels, axes = rendered(figure), figure.axes[0]
    assert parts(figure, "mask")[0].radius == 30
    assert colour_at(pixels, axes, (25, 0))[0] > 250 and colour_at(pixels, axes, (35, 0))[0] < 140
    with pytest.raises(InputError, match="square"):
        draw_mask_preview(np.ones((3, 60, 60)), 2.0, 30.0)


def test_a_given_figure_is_cleared_and_keeps_its_size(classified, located):
    figure, settings = Figure((4, 3)), dict(dict.items(matplotlib.rcParams))
    for result in (located, classified):
        for name in figure_names(result):
            assert draw_figure(result, name, figure) is figure and figure_title(name)
    assert len(figure.axes) == len(figure.legends) == 1 and not figure.texts
    assert tuple(figure.get_size_inches()) == (4, 3) and dict(dict.items(matplotlib.rcParams)) == settings


def test_export_goes_by_the_suffix(classified, tmp_path):
    for name, start in (("a $x_$.PNG", b"\x89PNG"), ("b.pdf", b"%PDF")):
        save_figure(classified, "gallery", tmp_path / name, page=2)
        assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "file", "choices", "message"),
    [
        ("gallery", "a.svg", {}, ".png or .pdf"),
        ("fsc", "a.png", {}, "Its figures are: cluster, gallery"),
        ("gallery", "a.png", {"pages": 1}, "Its choices are: page, cluster"),
        ("unit", "a.png", {"page": 1}, "It takes none"),
        ("gallery", "a.png", {"page": 3}, "from 0 to 2"),
        ("gallery", "a.png", {"page": -1}, "from 0 to 2"),
        ("gallery", "a.png", {"cluster": 9}, "one of 1, 2"),
        ("rounds", "a.png", {"classes": [0]}, "from 1 to 24"),
        ("rounds", "a.png", {"classes": []}, "class numbers"),
        ("rounds", "missing/a.png", {"classes": [1]}, "Cannot write"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(classified, tmp_path, name, file, choices, message):
    with pytest.raises(InputError, match=message):
        save_figure(classified, name, tmp_path / file, **choices)
    assert not list(tmp_path.iterdir())
