"""Where the antennas and the users are in a room, at any time."""

from collections.abc import Sequence

import numpy as np

from sim_backend.room.settings import RoomSettings

_ARRAY_TO_WALL = 0.5
_USER_TO_WALL = 0.3
_ELBOW_ROOM = 0.5
_SHORTEST_WALK = 1.5
_SECTOR = np.radians(60)
_CANDIDATES = 1024


class FloorPlan:
    """Places are (x, y, z) in metres. Raises `ValueError` if something does not fit into the room.

    Attributes:
        antennas: (M, 3).
        starts: (users, 3) at time 0.
        destinations: (users, 3) where each turns round; its start, for one who stands.
    """

    def __init__(self, settings: RoomSettings, antennas: np.ndarray, users: int, seed: int) -> None:
        """`antennas` is (M, 3), from the array's origin."""
        self._settings, self._seed = settings, seed
        self.size = np.array(settings.size)
        self.antennas = antennas + (settings.array_origin or (self.size[0] / 2, _ARRAY_TO_WALL, self.size[2] / 2))
        for antenna, place in enumerate(self.antennas):
            fix = (
                "Enlarge sim.room.size, or move sim.room.array_origin ([0, 0, 0] for positions in the room's own axes)."
            )
            self._check_inside(place, f"antenna {antenna}", fix)

        walkers = list(range(users) if settings.walkers is None else settings.walkers)
        if max(walkers, default=0) >= users:
            raise ValueError(f"sim.room.walkers names user {max(walkers)}; users count from 0 to {users - 1}")
        self.starts = self._positions("user_positions", settings.user_positions, range(users))
        self.destinations = self.starts.copy()
        if settings.speed and walkers:
            self.destinations[walkers] = self._positions("destinations", settings.destinations, walkers, self.starts)

    def users(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """(users, 3) positions and (users, 3) velocities in m/s, at a time in seconds."""
        track = self.destinations - self.starts
        length = np.sqrt(np.vecdot(track, track) + 1e-24)[:, None]
        # From -1 to 1 over a lap: the way back is the negative half.
        lap = (self._settings.speed * time / length + 1) % 2 - 1
        velocity = np.where(lap < 0, -1, 1) * self._settings.speed * track / length
        return self.starts + np.abs(lap) * track, velocity

    def _positions(
        self, key: str, given: Sequence[Sequence[float]] | None, users: Sequence[int], starts: np.ndarray | None = None
    ) -> np.ndarray:
        if given is not None and len(given) < len(users):
            raise ValueError(f"sim.room.{key} lists {len(given)} of {len(users)} places; give one each")
        positions = np.zeros((len(users), 3))
        for row, user in enumerate(users):
            if given is None:
                rng = np.random.default_rng([self._seed, *key.encode(), user])
                positions[row] = self._drawn(
                    rng, np.concatenate([self.antennas, positions[:row]]), None if starts is None else starts[user]
                )
            else:
                positions[row] = (*given[row], self._settings.user_height)[:3]
            fix = f"Change sim.room.{key}, sim.room.user_height or sim.room.size."
            self._check_inside(positions[row], f"user {user}", fix)
        return positions

    def places(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """(count, 3) places drawn as the users' are, but with no regard to one another."""
        found = np.zeros((0, 2))
        while len(found) < count:
            spots, aside = self._candidates(rng)
            found = np.concatenate([found, spots if aside.all() else spots[~aside]])
        return np.insert(found[:count], 2, self._settings.user_height, axis=1)

    def _candidates(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(some, 2) spots in the room at one of `user_distances`, and which of them lie outside the array's sector."""
        middle = self.antennas.mean(axis=0)
        distance = rng.uniform(*self._settings.user_distances, _CANDIDATES)
        azimuth = rng.uniform(-np.pi, np.pi, _CANDIDATES)
        spots = middle[:2] + distance[:, None] * np.stack([np.sin(azimuth), np.cos(azimuth)], axis=1)
        inside = np.all((spots >= _USER_TO_WALL) & (spots <= self.size[:2] - _USER_TO_WALL), axis=1)
        if not inside.any():
            raise ValueError(
                "the room has no place at sim.room.user_distances from the array. "
                "Lower them, enlarge sim.room.size, or give sim.room.user_positions."
            )
        has_front = np.ptp(self.antennas[:, 1]) < self._settings.user_distances[0]  # One over a ceiling has none.
        return spots[inside], has_front & (np.abs(azimuth[inside]) > _SECTOR)

    def _drawn(self, rng: np.random.Generator, taken: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        """A place at one of `user_distances`. Where it can, it is clear of `taken` and a fair walk from `start`."""
        spots, aside = self._candidates(rng)
        too_near = start is not None and np.linalg.norm(spots - start[:2], axis=1) < _SHORTEST_WALK
        spots = spots[np.argsort(aside | too_near, kind="stable")]
        clear = (spot for spot in spots if np.linalg.norm(taken[:, :2] - spot, axis=1).min() >= _ELBOW_ROOM)
        return np.append(next(clear, spots[0]), self._settings.user_height)

    def _check_inside(self, place: np.ndarray, what: str, fix: str) -> None:
        if np.any(np.abs(place - self.size / 2) > self.size / 2 + 1e-9):
            at, size = ", ".join(f"{x:.3g}" for x in place), " x ".join(f"{x:g}" for x in self.size)
            raise ValueError(f"{what}, at ({at}), is outside the room of {size} m. {fix}")
