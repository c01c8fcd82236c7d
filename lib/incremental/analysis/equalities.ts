import { type Describe, familyOf, type Item, type Term, typeOfTerm } from './terms'

/** Rows of `to.item` count only where `to` equals `from`. */
export interface Equality {
  readonly from: Term
  readonly to: Term
  readonly family: string
}

/** The equalities of one WHERE or ON, which a row meets all at once. */
export type Condition = readonly Equality[]

/**
 * The equalities of `one = other`, both ways. `filtered` are the items whose rows count only where it holds. `operator` is
 * the schema of the `=`; without it, the types' own is meant.
 */
export function equalitiesOf(
  [one, other]: readonly [Term | undefined, Term | undefined],
  filtered: readonly Item[],
  describe: Describe,
  operator?: string,
): Equality[] {
  if (!one || !other) return []
  return [[one, other] as const, [other, one] as const].flatMap(([from, to]) => {
    const [given, type] = [from, to].map((term) => typeOfTerm(term, describe))
    const family = familyOf(type)
    // A value of unknown type, such as a function's, counts only where it is known to be one of that family.
    if (!family || (given && familyOf(given) !== family) || !filtered.includes(to.item)) return []
    return operator && operator !== type!.operatorSchema ? [] : { from, to, family }
  })
}
