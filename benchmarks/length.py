"""Time and memory at ten times the length, outputs and report included. It takes 5 GB of temporary disk."""

from pathlib import Path

from measure import gptr, scratch


def cost(scenario, duration, name, *options):
    with scratch() as folder:
        gptr(
            "simulate",
            scenario,
            "--seed",
            100,
            "--duration",
            duration,
            "--out",
            bag := Path(folder, name),
        )
        anchors = ["--anchors", Path(folder, "a_anchors.csv"), "--config", "util"] * (
            scenario == "flight"
        )
        return gptr("run", bag, "--out", folder, *anchors, *options)


def main():
    gptr("warmup")
    print("| Case | Time (s) | Ratio | Peak (MB) | Ratio |")
    for scenario, duration, name in ("flight", 60, "a.bag"), ("vehicle", 30, "a"):
        for options in ["--no-report"], []:
            (short, small), (long, large) = (
                cost(scenario, d, name, *options) for d in (duration, 10 * duration)
            )
            case = (
                f"{scenario}, {duration} and {10 * duration} s{', with the report' * (not options)}"
            )
            print(
                f"| {case} | {short:.1f}, {long:.1f} | {long / short:.1f} | "
                f"{small:.0f}, {large:.0f} | {large / small:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
