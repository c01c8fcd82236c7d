import type { BitsInput } from './bits'
import { checkShift, invalidBits, show } from './digits'
import { bitsLiteral } from './operators'

type Operand = BitsInput | BitStringExpression

/** A value for `update()` that the server computes from the row. Each method gives a new expression. */
export interface BitStringExpression {
  /** The SQL. TypeORM calls this, and then turns property names into column names. */
  (): string
  and(mask: Operand): BitStringExpression
  or(mask: Operand): BitStringExpression
  xor(mask: Operand): BitStringExpression
  not(): BitStringExpression
  /** Sets the bits or flags of the mask, as `or` does. */
  set(mask: Operand): BitStringExpression
  /** Clears the bits or flags of the mask. */
  clear(mask: Operand): BitStringExpression
  /** Flips the bits or flags of the mask, as `xor` does. */
  toggle(mask: Operand): BitStringExpression
  concat(bits: Operand): BitStringExpression
  shiftLeft(count: number): BitStringExpression
  shiftRight(count: number): BitStringExpression
}

const PROPERTY_PATH = /^[\p{L}_][\p{L}\p{N}_$]*(\.[\p{L}_$][\p{L}\p{N}_$]*)*$/u
const expressions = new WeakSet<object>()

function expression(sql: string): BitStringExpression {
  const withOperand = (operator: string) => (operand: Operand) => {
    const right = expressions.has(operand as object)
      ? (operand as BitStringExpression)()
      : bitsLiteral(operand as BitsInput)
    return expression(`(${sql} ${operator} ${right})`)
  }
  const withCount = (operator: string) => (count: number) =>
    expression(`(${sql} ${operator} ${checkShift(count)})`)
  const built = Object.assign(() => sql, {
    and: withOperand('&'),
    or: withOperand('|'),
    xor: withOperand('#'),
    not: () => expression(`(~ ${sql})`),
    set: withOperand('|'),
    clear: withOperand('& ~'),
    toggle: withOperand('#'),
    concat: withOperand('||'),
    shiftLeft: withCount('<<'),
    shiftRight: withCount('>>'),
  })
  expressions.add(built)
  return built
}

/**
 * Starts an atomic update from the current value of a property. `B` is its short name.
 *
 * @example
 * await filters.update({ id: 1 }, { bitmap: B('bitmap').or('00001000') })
 */
export function BitStringExpression(property: string): BitStringExpression {
  // TypeORM passes an unknown property name on as it is, and SQL would take `null` for the value NULL.
  if (typeof property === 'string' && PROPERTY_PATH.test(property) && property.toLowerCase() !== 'null') {
    return expression(property)
  }
  throw invalidBits(`${show(property)} is not the name of a property.`, "Pass one such as B('bitmap').")
}
