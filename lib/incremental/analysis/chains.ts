// Proves which rows of each table the rows of one key can depend on.
//
// It rewrites the query in steps, each of which leaves the rows of that key as they are: an item is narrowed to the
// rows that match the key, or that match a row of a table which has been narrowed before. A table's narrowing is its
// chain. If no row within the narrowings has changed, in its old form or its new, then neither have the key's rows.
// Each chain rests only on earlier ones, so it can be followed through today's rows.
import type { ValueType } from '../catalog/value-types'
import type { Condition } from './equalities'
import { type Model, modelOf, type Schema, TooLarge } from './model'
import {
  columnsOf,
  columnTerm,
  type Describe,
  familyOf,
  type Item,
  type QueryModel,
  sqlOf,
  type Table,
  type Term,
  textOf,
  typeOfTerm,
  typesOf,
  within,
} from './terms'
import { type Chain, positionsOf, type Ties, type Value } from './ties'

/** About how many rows of a table have the same of these values. */
export type RowsPerValue = (table: Table, values: readonly Value[]) => number

export interface KeyColumn {
  /** The position of this column of the key among the view's columns. */
  readonly column: number
  readonly type: ValueType
}

/** Says that `term` equals a column of the key, given by its position, or a term of a table use that has a chain. */
interface Binding {
  readonly term: Term
  readonly to: number | Term
  readonly family: string
}

/** The bindings that a row of one item must all meet to count. Those to one table use mean the same row of it. */
interface Narrowing {
  readonly bindings: readonly Binding[]
  /** A NULL meets no binding, as under `=`. */
  readonly isStrict: boolean
}

/** What a term is known to equal, unless it is NULL. Terms with the same `route` get their values from the same row. */
interface Origin {
  readonly route: object
  readonly to: Binding['to']
  readonly family: string | undefined
}

/** The prover gives up after it has handled this many bindings, which is about a second's work. */
const MAX_STEPS = 200_000

/** A chain that a use of a table could get. */
interface Candidate {
  readonly use: Item
  readonly chain: Chain
  readonly positions: readonly number[]
  /** About how many rows of its last table one changed row leads to. */
  readonly fanOut: number
  readonly length: number
}

/** The better chain comes first: it gives more of the key, then its earlier columns, and fewer keys, in fewer and narrower steps. */
function byMerit(one: Candidate, other: Candidate): number {
  return (
    other.positions.length - one.positions.length ||
    one.positions[0]! - other.positions[0]! ||
    one.fanOut - other.fanOut ||
    one.length - other.length ||
    (other.chain.next?.on.length ?? 0) - (one.chain.next?.on.length ?? 0)
  )
}

function bestOf(candidates: readonly (Candidate | undefined)[]): Candidate | undefined {
  return candidates.reduce((best, one) => (one && (!best || byMerit(one, best) < 0) ? one : best), undefined)
}

/** The item of a term, and those from which its values come. */
function itemsUnder(term: Term): Item[] {
  const inner = term.item.query && within(term, term.item.query)
  return [term.item, ...(inner ? itemsUnder(inner) : [])]
}

class Prover {
  private readonly narrowings = new Map<Item, Map<string, Narrowing>>()
  /** The best chain so far of each use that has none yet. */
  private readonly candidates = new Map<Item, Candidate | undefined>()
  private readonly tied = new Map<Item, Candidate>()
  /** For each item, the conditions that can pass on what is learnt about it. */
  private readonly conditionsOn = new Map<Item, Set<Condition>>()
  /** The conditions that may have something new to pass on. */
  private readonly due = new Set<Condition>()
  private steps = 0

  constructor(
    private readonly model: Model,
    private readonly describe: Describe,
    private readonly rowsPerValue: RowsPerValue,
  ) {
    for (const condition of model.conditions)
      for (const item of condition.flatMap(({ from }) => itemsUnder(from)))
        this.conditionsOn.set(item, (this.conditionsOn.get(item) ?? new Set<Condition>()).add(condition))
  }

  prove(key: readonly KeyColumn[]): Ties {
    const { query, uses, clock } = this.model
    const view = { query, nullable: false }
    for (const [to, { column, type }] of key.entries())
      this.narrow([{ term: columnTerm(view, column), to, family: familyOf(type)! }], false)
    for (;;) {
      this.crossEqualities()
      const best = bestOf(uses.map((use) => this.candidates.get(use)))
      if (!best) break
      this.tied.set(best.use, best)
      this.learntAbout(best.use)
    }
    return {
      chains: [...this.tied.values()].map(({ chain }) => chain),
      untied: new Set(uses.flatMap((use) => (this.tied.has(use) ? [] : use.table!.key))),
      edges: clock.comparisons.map(({ side, bound }) => {
        return {
          table: side.item.table!,
          side: this.valueOf(side),
          bound,
          chain: this.tied.get(side.item)?.chain,
        }
      }),
      rounded: clock.rounded,
      unrounded: clock.unrounded,
    }
  }

  private learntAbout(item: Item): void {
    for (const condition of this.conditionsOn.get(item) ?? []) this.due.add(condition)
    if (item.table)
      this.candidates.set(item, this.tied.has(item) ? undefined : bestOf(this.candidatesFor(item)))
  }

  private narrow(all: readonly Binding[], isStrict: boolean): void {
    const item = all[0]?.term.item
    // Without the rows of other keys, an outer join would make up rows for the key NULL.
    if (!item || this.tied.has(item) || (item.nullable && !isStrict)) return
    this.steps += all.length + (this.narrowings.get(item)?.size ?? 0)
    if (this.steps > MAX_STEPS) throw new TooLarge()
    const fitting = all.filter(({ term, family }) => {
      const families = typesOf(term, this.describe).map(familyOf)
      return item.table ? families[0] === family : families.every((other) => !other || other === family)
    })
    const distinct = new Map(fitting.map((binding) => [this.textOf(binding), binding]))
    const [bindings, text] = [[...distinct.values()], [...distinct.keys()].sort().join(' ')]
    const known = this.narrowings.get(item) ?? new Map<string, Narrowing>()
    if (bindings.length === 0 || known.has(text)) return
    this.narrowings.set(item, known.set(text, { bindings, isStrict }))
    this.learntAbout(item)
    if (item.query) this.pushDown(item.query, bindings, isStrict)
  }

  private textOf({ term, to }: Binding): string {
    return `${textOf(term)}=${typeof to === 'number' ? to : `${this.model.uses.indexOf(to.item)}.${textOf(to)}`}`
  }

  private pushDown(query: QueryModel, bindings: readonly Binding[], isStrict: boolean): void {
    const passing = bindings.filter(({ term }) => this.passes(term, query))
    if (query.branches) {
      for (const branch of query.branches) this.pushDown(branch, passing, isStrict)
      return
    }
    const inner = passing.flatMap((binding) => {
      const term = within(binding.term, query)
      return term ? { ...binding, term } : []
    })
    for (const item of new Set(inner.map(({ term }) => term.item)))
      this.narrow(
        inner.filter(({ term }) => term.item === item),
        isStrict,
      )
  }

  /** Whether narrowing by a term may go into the query. An expression could tell apart values that a grouping merges. */
  private passes(term: Term, { outputs, merges, branches }: QueryModel): boolean {
    return columnsOf(term).every((position) => {
      if (!outputs[position]?.passes) return false
      if (term.column !== undefined) return true
      const types = typesOf(columnTerm(term.item, position), this.describe)
      const isSame = (type: ValueType | undefined): boolean =>
        type !== undefined && type.type === types[0]!.type && type.collation === types[0]!.collation
      return (!branches || types.every(isSame)) && (!merges || types.every((type) => type?.isExact))
    })
  }

  private originsOf(term: Term): Origin[] {
    const { item } = term
    const inner = item.query && within(term, item.query)
    const bound = [...(this.narrowings.get(item)?.values() ?? [])].flatMap((route) =>
      route.bindings.flatMap(({ term: own, to, family }) =>
        textOf(own) === textOf(term) ? { route, to, family } : [],
      ),
    )
    return [
      ...bound,
      ...(this.tied.has(item)
        ? [{ route: item, to: term, family: familyOf(typeOfTerm(term, this.describe)) }]
        : []),
      ...(inner ? this.originsOf(inner) : []),
    ]
  }

  private crossEqualities(): void {
    while (this.due.size > 0) {
      for (const condition of this.model.conditions) {
        if (!this.due.delete(condition)) continue
        const found = condition.flatMap(({ from, to: term, family }) =>
          this.originsOf(from).flatMap((origin) =>
            origin.family === family ? { ...origin, term, family } : [],
          ),
        )
        for (const { route, term } of found)
          this.narrow(
            found.filter((other) => other.route === route && other.term.item === term.item),
            true,
          )
      }
    }
  }

  private valueOf(term: Term): Value {
    const column = term.column === undefined ? undefined : term.item.table!.columns[term.column]!.name
    const type = typeOfTerm(term, this.describe) ?? this.describe(term.item.table!, sqlOf(term))
    return { sql: sqlOf(term), column, type: type! }
  }

  private candidatesFor(use: Item): Candidate[] {
    const narrowings = [...(this.narrowings.get(use)?.values() ?? [])]
    const keys = narrowings
      .flatMap(({ bindings, isStrict }) =>
        bindings.flatMap(({ term, to }) =>
          typeof to === 'number' ? { position: to, value: this.valueOf(term), isStrict } : [],
        ),
      )
      .filter(({ position }, index, all) => all.findIndex((other) => other.position === position) === index)
    const direct: Chain = { table: use.table!, keys }
    const indirect = narrowings.flatMap(({ bindings }): Candidate[] => {
      const links = bindings.flatMap(({ term, to }) => (typeof to === 'number' ? [] : { term, to }))
      if (!links[0]) return []
      const on = links.map(({ term, to }) => [this.valueOf(term), this.valueOf(to)] as const)
      const rest = this.tied.get(links[0].to.item)!
      const chain = { ...direct, next: { chain: rest.chain, on } }
      const fanOut =
        rest.fanOut *
        this.rowsPerValue(
          rest.chain.table,
          on.map(([, other]) => other),
        )
      return [{ use, chain, positions: positionsOf(chain), fanOut, length: rest.length + 1 }]
    })
    if (keys.length === 0) return indirect
    return [{ use, chain: direct, positions: positionsOf(direct), fanOut: 1, length: 0 }, ...indirect]
  }
}

/** Proves the chains of a query, without asking a server. Nothing if the query is too large to tell. */
export function tiesOf(
  definition: string,
  key: readonly KeyColumn[],
  schema: Schema,
  rowsPerValue: RowsPerValue = () => 1,
): Ties | undefined {
  try {
    return new Prover(modelOf(definition, schema), schema.describe, rowsPerValue).prove(key)
  } catch (error) {
    if (error instanceof TooLarge || error instanceof RangeError) return undefined
    throw error
  }
}
