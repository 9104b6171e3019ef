"""How much quicker it is to draw channels of the `lab` room than to take them from a run's frames."""

import time

import click

import testbed

_DRAWN = 10_000


@click.command(help=__doc__)
@click.option("--frames", default=100, show_default=True, help="Of the run, whose start is not counted.")
def main(frames: int) -> None:
    config, ends = testbed.load_config("lab"), []
    testbed.run(config, frames + 1, on_frame=lambda _: ends.append(time.perf_counter()))
    harvested = (ends[-1] - ends[0]) / (frames * config.users.count)
    testbed.dataset(config, 1)
    began = time.perf_counter()
    testbed.dataset(config, _DRAWN)
    drawn = (time.perf_counter() - began) / _DRAWN
    print(
        f"A channel takes {1e3 * harvested:.2f} ms from a run and {1e3 * drawn:.3f} ms drawn: {harvested / drawn:.0f}x"
    )


if __name__ == "__main__":
    main()
