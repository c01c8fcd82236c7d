import type { DeclaredIndex } from '../../declare/declared-view'
import type { Index } from '../../postgres/catalog/shapes'
import { namesOf } from '../../postgres/sql/name'

export interface IndexPlan {
  readonly kept: readonly Index[]
  readonly added: readonly Index[]
  readonly dropped: readonly Index[]
  /** The names of the indexes that are this package's afterwards. */
  readonly owned: readonly string[]
  /** The names of the indexes that then match a declaration, whoever made them. */
  readonly declared: readonly string[]
}

export function sameIndex(one: Index, other: Index): boolean {
  return one.unique === other.unique && one.body === other.body && one.where === other.where
}

/** Matches declared indexes to existing ones by definition. Only an index of this package's is dropped. */
export function planIndexes(
  declared: readonly DeclaredIndex[],
  forms: readonly (readonly Index[])[],
  existing: readonly Index[],
  owned: readonly string[],
): IndexPlan {
  const claimed = new Set(namesOf(declared))
  const matches = new Map<Index, string>()
  const added: Index[] = []
  for (const [position, { name, tablespace }] of declared.entries()) {
    const fitting = existing.filter(
      (index) =>
        index.valid &&
        !matches.has(index) &&
        forms[position]!.some(
          (form) => sameIndex(form, index) && (!tablespace || form.tablespace === index.tablespace),
        ),
    )
    const match =
      fitting.find((index) => index.name === name) ?? fitting.find((index) => !claimed.has(index.name))
    if (match) matches.set(match, name)
    else added.push({ ...forms[position]![0]!, name })
  }

  // A matching index is adopted only if it has its declared name. Under another name, it stays hand-made.
  const isOwn = (index: Index): boolean => owned.includes(index.name) || matches.get(index) === index.name
  const dropped = existing.filter((index) => isOwn(index) && !matches.has(index))
  const kept = existing.filter((index) => !dropped.includes(index))
  return {
    kept,
    added,
    dropped,
    owned: namesOf([...kept.filter(isOwn), ...added]).sort(),
    declared: namesOf([...matches.keys(), ...added]).sort(),
  }
}
