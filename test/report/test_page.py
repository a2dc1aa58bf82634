import matplotlib

from gptr_ros.report.health import add_health
from gptr_ros.report.page import Page
from gptr_ros.report.plots import grid


def test_logarithmic_axes_have_plain_numbers():
    figure, ((wide, narrow),) = grid(1, 2)
    wide.semilogy([1e-3, 10])
    narrow.semilogy([2, 5])
    Page("").figure("", figure)
    for ax, wanted in (wide, 0.01), (narrow, 3):
        labels = [label.get_text() for label in ax.get_yticklabels(which="both")]
        assert wanted in [float(label) for label in labels if label]


def test_a_span_is_placed_in_time_and_its_cause_escaped(tmp_path):
    span = {"start_s": 2.0, "end_s": 3.0, "verdict": "failed", "cause": '"><script>'}
    add_health(page := Page(""), {"verdict": "failed", "spans": [span]}, 10.0)
    page.write(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "left: 20.00%; width: 10.00%" in text and "<script>" not in text


def test_a_dollar_is_no_formula_and_matplotlibs_settings_stay():
    name = r"$\no{such$"
    figure, ((ax,),) = grid(1, 1)
    ax.bar([f"{k} {name}" for k in range(30)], range(30), label=name)
    ax.set_title(name, loc="left")
    ax.legend()
    Page("").figure("", figure)
    assert matplotlib.rcParams["text.parse_math"]
