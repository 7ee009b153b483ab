"""A World whose parties keep their keys and stores in real homes."""

from fedlogit.common.wire.envelope import Keyring
from fedlogit.federation import stores
from fedlogit.federation.home import Home
from support.cohorts import cohort, dealt
from support.enrolment import run
from support.simulation import World

FRAMES = dealt(cohort(90), 3)


class Housed(World):
    """Homes are `folder / name`. Without any, it makes a trial federation."""

    def __init__(self, folder, **options):
        super().__init__(FRAMES, **options)
        if not (folder / "coordinator").exists():
            run("init", folder, "--sites", ",".join(FRAMES), "--broker", "amqp://127.0.0.1:1")
        self.homes = {}
        for name in self.stores:
            self.move_in(folder / name)

    def move_in(self, path):
        home = Home.open(path)
        self.kill(home.name)
        self.roster = home.roster()
        self.homes[home.name], self.stores[home.name] = home, stores.writing(home)
        self.keys[home.name] = Keyring(home.identity, self.roster)

    def stop(self, name):
        self.kill(name)
        self.stores[name].close()
