"""The ramp of negatives, in a user's own loop."""

import pytest

import dfkernels

from ..cases import Case


def negatives(trainer, steps):
    _, images, labels, _ = Case(classes=7).draw()
    return [trainer.step(images, labels).goodness.shape[1] - 1 for _ in range(steps)]


def trainer(**options):
    return dfkernels.Trainer(Case(classes=7).draw()[0], **options)


def test_it_is_off_unless_asked_for():
    plain = trainer(total_steps=20)
    assert negatives(plain, 2) == [6, 6]
    assert "ramp" not in plain.state_dict()


def test_it_climbs_and_its_state_moves_with_the_trainer_s():
    first, second = (trainer(ramp=0.5, total_steps=20) for _ in range(2))
    assert negatives(first, 4) == [1, 1, 3, 3]
    second.load_state_dict(first.state_dict())
    assert negatives(second, 8) == [3] * 6 + [6] * 2


@pytest.mark.parametrize(("ramp", "message"), [(0.5, "give total_steps"), (2, "from 0 to 1")])
def test_it_is_a_share_of_a_known_run(ramp, message):
    with pytest.raises(ValueError, match=message):
        trainer(ramp=ramp)
