// Proves which rows of each table the rows of one key can depend on.
//
// It rewrites the query in steps, each of which leaves the rows of that key as they are: an item is narrowed to the
// rows that match the key, or that match a row of a table which has been narrowed before. A table's narrowing is its
// chain. If no row within the narrowings has changed, in its old form or its new, then neither have the key's rows.
// Each chain rests only on earlier ones, so it can be followed through today's rows.
import type { ValueType } from '../catalog/value-types'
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

/** A column of a table, or an expression of its columns. */
export interface Value {
  readonly sql: string
  readonly columns: readonly string[]
  readonly type: ValueType
}

/** How one use of a table leads to the keys that its rows count for. It may give only some columns of the key. */
export interface Chain {
  readonly table: Table
  /** The table's values that are columns of the key. With `isStrict`, a row counts for no key where one is NULL. */
  readonly keys: readonly { readonly position: number; readonly value: Value; readonly isStrict: boolean }[]
  /** The table that gives the other columns of the key. */
  readonly next?: { readonly chain: Chain; readonly on: readonly (readonly [own: Value, other: Value])[] }
}

export interface Ties {
  readonly chains: readonly Chain[]
  /** The keys of the tables that have a use without a chain. */
  readonly untied: ReadonlySet<string>
}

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

/** The prover gives up after this many narrowings, which is about a second's work. */
const MAX_STEPS = 200_000

/** The values of a chain's own table: first those that are columns of the key, then those that lead to the next table. */
export function firstValues({ keys, next }: Chain): Value[] {
  return [...keys.map(({ value }) => value), ...(next?.on.map(([own]) => own) ?? [])]
}

function positionsOf({ keys, next }: Chain): number[] {
  return [
    ...new Set([...keys.map(({ position }) => position), ...(next ? positionsOf(next.chain) : [])]),
  ].sort()
}

function lengthOf({ next }: Chain): number {
  return next ? 1 + lengthOf(next.chain) : 0
}

/** The better chain comes first: it gives more of the key, then its earlier columns, in fewer and narrower steps. */
function byMerit(one: Chain, other: Chain): number {
  const [mine, theirs] = [positionsOf(one), positionsOf(other)]
  return (
    theirs.length - mine.length ||
    mine[0]! - theirs[0]! ||
    lengthOf(one) - lengthOf(other) ||
    (other.next?.on.length ?? 0) - (one.next?.on.length ?? 0)
  )
}

class Prover {
  private readonly narrowings = new Map<Item, Map<string, Narrowing>>()
  private readonly tied = new Map<Item, Chain>()
  private grew = false
  private steps = 0

  constructor(
    private readonly model: Model,
    private readonly describe: Describe,
  ) {}

  prove(key: readonly KeyColumn[]): Ties {
    const { query, uses } = this.model
    const view = { query, nullable: false }
    for (const [to, { column, type }] of key.entries())
      this.narrow([{ term: columnTerm(view, column), to, family: familyOf(type)! }], false)
    for (;;) {
      this.crossEqualities()
      const [best] = uses
        .flatMap((use) => (this.tied.has(use) ? [] : this.chainsFor(use).map((chain) => ({ use, chain }))))
        .sort((one, other) => byMerit(one.chain, other.chain))
      if (!best) break
      this.tied.set(best.use, best.chain)
    }
    return {
      chains: [...this.tied.values()],
      untied: new Set(uses.flatMap((use) => (this.tied.has(use) ? [] : use.table!.key))),
    }
  }

  private narrow(all: readonly Binding[], isStrict: boolean): void {
    const item = all[0]?.term.item
    // Without the rows of other keys, an outer join would make up rows for the key NULL.
    if (!item || this.tied.has(item) || (item.nullable && !isStrict)) return
    if (++this.steps > MAX_STEPS) throw new TooLarge()
    const fitting = all.filter(({ term, family }) => {
      const families = typesOf(term, this.describe).map(familyOf)
      return item.table ? families[0] === family : families.every((other) => !other || other === family)
    })
    const distinct = new Map(fitting.map((binding) => [this.textOf(binding), binding]))
    const [bindings, text] = [[...distinct.values()], [...distinct.keys()].sort().join(' ')]
    const known = this.narrowings.get(item) ?? new Map<string, Narrowing>()
    if (bindings.length === 0 || known.has(text)) return
    this.narrowings.set(item, known.set(text, { bindings, isStrict }))
    this.grew = true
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
    do {
      this.grew = false
      for (const condition of this.model.conditions) {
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
    } while (this.grew)
  }

  private valueOf(term: Term): Value {
    const columns = columnsOf(term).map((position) => term.item.table!.columns[position]!.name)
    return { sql: sqlOf(term), columns, type: typeOfTerm(term, this.describe)! }
  }

  private chainsFor(use: Item): Chain[] {
    const narrowings = [...(this.narrowings.get(use)?.values() ?? [])]
    const keys = narrowings
      .flatMap(({ bindings, isStrict }) =>
        bindings.flatMap(({ term, to }) =>
          typeof to === 'number' ? { position: to, value: this.valueOf(term), isStrict } : [],
        ),
      )
      .filter(({ position }, index, all) => all.findIndex((other) => other.position === position) === index)
    const direct: Chain = { table: use.table!, keys }
    const indirect = narrowings.flatMap(({ bindings }): Chain[] => {
      const links = bindings.flatMap(({ term, to }) => (typeof to === 'number' ? [] : { term, to }))
      if (!links[0]) return []
      const on = links.map(({ term, to }) => [this.valueOf(term), this.valueOf(to)] as const)
      return [{ ...direct, next: { chain: this.tied.get(links[0].to.item)!, on } }]
    })
    return [...(keys.length > 0 ? [direct] : []), ...indirect]
  }
}

/** Proves the chains of a query, without asking a server. Nothing if the query is too large to tell. */
export function tiesOf(definition: string, key: readonly KeyColumn[], schema: Schema): Ties | undefined {
  try {
    return new Prover(modelOf(definition, schema), schema.describe).prove(key)
  } catch (error) {
    if (error instanceof TooLarge || error instanceof RangeError) return undefined
    throw error
  }
}
