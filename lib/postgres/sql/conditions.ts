import type { Node } from 'libpg-query'

/** The parts of a condition that are joined by AND. */
export function conjunctsOf(condition: Node | undefined): Node[] {
  if (!condition) return []
  const isAnd = 'BoolExpr' in condition && condition.BoolExpr.boolop === 'AND_EXPR'
  return isAnd ? condition.BoolExpr.args!.flatMap(conjunctsOf) : [condition]
}
