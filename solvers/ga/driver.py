"""The genetic algorithm: one driver for `paper-ga` and `ga`. It uses nothing of the KKT reformulation."""

import contextlib
from dataclasses import replace

import numpy as np

from hovtcs.models.inputs.scenario import GaSettings
from hovtcs.solvers.designs.space import DesignSpace
from hovtcs.solvers.follower.responder import Follower
from hovtcs.solvers.follower.response import Response, Standing
from hovtcs.solvers.ga.operators import Differential, Paper
from hovtcs.solvers.ga.refiner import Refiner
from hovtcs.solvers.result import Generation, Result
from hovtcs.solvers.search.conclusion import conclude
from hovtcs.solvers.search.fitness import Fitness, OutOfBudget, Progress

_CLOSING_SOLVES = 4  # three tidier designs, and the winner afresh


def run_ga(
    follower: Follower, method: str, settings: GaSettings, seed: int, progress: Progress | None = None
) -> Result:
    problem, refined = follower.problem, method == "ga"
    space = DesignSpace(problem, problem.coding if refined else problem.paper_coding)
    space.require_ranges()
    operators = replace(_defaults(refined, space.gene_count), **settings.model_dump(exclude_none=True))
    generations = operators.generations if space.gene_count else 0
    budget = operators.population * (generations + 1)
    breeding = generations * -(-operators.population // 2)

    follower.reset()
    rng = np.random.default_rng(seed)
    fitness = Fitness(follower, space, budget)
    refiner = Refiner(fitness, rng)
    genes = operators.first(rng, space.gene_count)
    population = (genes, fitness(genes))
    history = [_summary(0, fitness, population[1], problem.sense)]
    if refined:
        fitness.budget = operators.population + (budget - operators.population - breeding) // 3
        with contextlib.suppress(OutOfBudget):
            refiner.begin(genes)
        fitness.budget = budget
    for generation in range(1, generations + 1):
        genes = operators.breed(rng, population, generation)
        children = (genes, fitness(genes))
        population = operators.select(rng, population, children, generation)
        history.append(_summary(generation, fitness, population[1], problem.sense))
        if progress:
            progress(generation, generations + refined)
    best = fitness.best
    if refined and space.gene_count:
        fitness.budget = budget - _CLOSING_SOLVES - 2 * space.gene_count
        with contextlib.suppress(OutOfBudget):
            refiner.finish()
        fitness.budget = budget - _CLOSING_SOLVES
        best = refiner.least_priced()
        history[-1] = _summary(generations, fitness, population[1], problem.sense)
    others = (response for _, response in fitness.seen.values())
    result = conclude(follower, space, best, others, fitness.tally, tidy=refined and fitness.remaining >= 0)
    return replace(result, method=method, seed=seed, history=tuple(history))


def _defaults(refined: bool, gene_count: int) -> Paper | Differential:
    if not refined:
        return Paper()
    beyond = max(0, gene_count - 3)
    return Differential(population=min(32 + 4 * beyond, 96), generations=min(64 + 24 * beyond, 600))


def _summary(generation: int, fitness: Fitness, responses: list[Response], sense: int) -> Generation:
    feasible = [response.objective for response in responses if response.standing == Standing.FEASIBLE]
    return Generation(
        generation=generation,
        best=sense * fitness.best.objective if fitness.best.standing == Standing.FEASIBLE else None,
        mean=sense * sum(feasible) / len(feasible) if feasible else None,
    )
