"""Links drawn at random, with faults at random times and strengths, judged against the truth."""

import numpy as np
import pytest

from arraycal import NoResultError


@pytest.mark.parametrize("links", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_links_with_one_to_three_faults(any_rough, links):
    refused = unseen = faulty = named = blamed = 0
    errors = []
    for seed in range(links):
        faults, link = any_rough(seed)
        try:
            measurement = link.measure()
            result, _, sigmas = link.judge(measurement)
        except NoResultError:
            refused += 1
            continue
        missed = [element for element in link.faulty if result.status[element] == "ok"]
        if missed:
            # A change too small to be seen leaves the element's mean gain, which is all it has.
            sigmas = link.judge(measurement, link.mean_gains)[2]
            unseen += len(missed)
        assert sigmas.max(initial=0) < 5, (seed, faults)
        errors.append(sigmas.ravel())
        faulty += len(link.faulty)
        named += sum(result.reason[element] == why for element, why in link.faulty.items())
        blamed += any(why for at, why in enumerate(result.reason) if at not in link.faulty)
    within = np.mean(np.concatenate(errors) < 2)
    print(
        f"{refused} refused, {within:.1%} within two sigma, {blamed} blame a healthy element; of "
        f"{faulty} faulty elements {unseen} stay ok and {named} have the right reason"
    )
    assert refused < 0.03 * links
    assert 0.92 < within < 0.98
    assert unseen < 0.15 * faulty


@pytest.mark.parametrize("links", [20, pytest.param(1000, marks=pytest.mark.slow)])
def test_healthy_arrays_get_no_reason(any_rough, link_faults, links):
    blamed = 0
    for seed in range(5000, 5000 + links):
        faults = np.random.default_rng(seed).choice(link_faults, seed % 4, replace=False)
        _, link = any_rough(seed, faults.tolist())
        try:
            blamed += any(link.judge(link.measure())[0].reason)
        except NoResultError:
            continue
    print(f"{blamed} of {links} recordings have a false reason")
    assert blamed < max(0.01 * links, 1)
