import { inspect } from 'node:util'
import type { PgViewsError } from '../errors/error'
import { checkOptions } from '../errors/option-rules'
import { Bits, type BitsInput } from './bits'
import { checkLength, invalidBits, show } from './digits'

/** An immutable set of named flags. Bits that have no name are kept, except in `names` and in JSON. */
export interface Flags<Name extends string = string> {
  readonly bits: Bits
  /** The flags that are set, by position. */
  readonly names: Name[]
  /** Whether all of these are set. */
  has(...names: Name[]): boolean
  with(...names: Name[]): this
  without(...names: Name[]): this
  /** Whether all bits are the same. Nothing equals `null`. */
  equals(other: readonly Name[] | BitsInput | null | undefined): boolean
  toJSON(): Name[]
}

/** @internal What a class of flags was declared with. */
export class FlagLayout {
  private readonly positions = new Map<unknown, number>()
  /** By position. */
  readonly names: readonly string[]

  constructor(
    positions: Readonly<Record<string, number>>,
    readonly length: number,
  ) {
    checkLength(length, 'Flags')
    if (typeof positions !== 'object' || positions === null || Symbol.iterator in positions)
      throw invalidBits(`${show(positions)} gives no positions.`, 'Write Flags({ read: 0, write: 1 }).')
    this.names = Object.keys(positions).sort((one, other) => positions[one]! - positions[other]!)
    for (const [index, name] of this.names.entries()) {
      const [position, previous] = [positions[name]!, this.names[index - 1]]
      if (!(Number.isInteger(position) && position >= 0 && position < length)) {
        const cure = `Give it a whole number from 0 to ${length - 1}, or pass a greater length.`
        throw this.refusal(`The flag ${show(name)} has the position ${show(position)}.`, cure)
      }
      if (this.positions.get(previous) === position) {
        const problem = `The flags ${show(previous)} and ${show(name)} both have the position ${position}.`
        throw this.refusal(problem, 'Give each its own.')
      }
      this.positions.set(name, position)
    }
  }

  positionOf(name: unknown): number {
    const position = this.positions.get(name)
    if (position === undefined) throw this.refusal(`There is no flag ${show(name)}.`)
    return position
  }

  /** These bits with the named ones set or cleared. */
  change(bits: Bits, names: Iterable<unknown>, on: boolean): Bits {
    return [...names].reduce<Bits>((changed, name) => changed.set(this.positionOf(name), on), bits)
  }

  bitsOf(input: unknown): Bits {
    if (Array.isArray(input)) return this.change(Bits.zeros(this.length), input, true)
    this.checkMeaning(input)
    let bits: Bits
    try {
      bits = Bits.from(input as BitsInput)
    } catch {
      throw this.refusal(`${show(input)} is neither a list of names nor bits.`)
    }
    if (bits.length === this.length) return bits
    throw this.refusal(
      `These flags have ${this.length} bits, not ${bits.length}.`,
      'Pass names, or give Flags() that length.',
    )
  }

  /** Refuses flags of another class, unless those that are set have the same names here. */
  checkMeaning(input: unknown): void {
    if (!(input instanceof FlagSet) || layoutOf(input) === this) return
    if (input.names.some((name) => this.positions.get(name) !== layoutOf(input).positionOf(name)))
      throw this.refusal(`${show(input)} is of another class of flags.`, 'Pass its names or its bits.')
  }

  private refusal(problem: string, cure = ''): PgViewsError {
    return invalidBits(problem, `${cure} The flags are ${this.names.join(', ')}.`.trim())
  }
}

/** @internal What every class of flags extends. */
export class FlagSet implements Flags {
  declare static readonly layout: FlagLayout
  /** It is an ordinary property, so that deep equality sees it, and class-transformer can fill in a copy. */
  readonly bits: Bits

  constructor(bits?: Bits) {
    this.bits = bits ?? Bits.zeros(new.target.layout.length)
  }

  static of(...names: string[]): FlagSet {
    return this.from(names)
  }

  static from(input: unknown): FlagSet {
    return Object.freeze(new this(this.layout.bitsOf(input)))
  }

  get names(): string[] {
    return layoutOf(this).names.filter((name) => this.has(name))
  }

  /** class-transformer assigns each key of a request's object to a new instance. That is then left without bits, and refused. */
  set names(_names: string[]) {
    Object.assign(this, { bits: undefined })
  }

  has(...names: string[]): boolean {
    return names.map((name) => layoutOf(this).positionOf(name)).every((position) => this.bits.get(position))
  }

  with(...names: string[]): this {
    return classOf(this).from(layoutOf(this).change(this.bits, names, true)) as this
  }

  without(...names: string[]): this {
    return classOf(this).from(layoutOf(this).change(this.bits, names, false)) as this
  }

  equals(other: readonly string[] | BitsInput | null | undefined): boolean {
    return this.bits.equals(Array.isArray(other) ? layoutOf(this).bitsOf(other) : (other as BitsInput))
  }

  toJSON(): string[] {
    return this.names
  }

  toString(): string {
    return String(this.names)
  }

  /** Lets `pg` bind it as a query parameter. */
  toPostgres(): string {
    return this.bits.toString()
  }

  [inspect.custom](): string {
    return `${this.constructor.name}.of(${this.names.map(show).join(', ')})`
  }
}

function classOf(flags: FlagSet): typeof FlagSet {
  return flags.constructor as typeof FlagSet
}

function layoutOf(flags: FlagSet): FlagLayout {
  return classOf(flags).layout
}

/** @internal */
export function isFlagsClass(value: unknown): value is typeof FlagSet {
  return typeof value === 'function' && value.prototype instanceof FlagSet
}

/** @internal Gives what a decorator was given as its class of flags. */
export function requireFlagsClass(value: unknown, subject: string): typeof FlagSet {
  if (isFlagsClass(value)) return value
  throw invalidBits(
    `${subject} got ${show(value)} in place of a class of flags.`,
    'Pass a class that extends Flags({ … }). If it is in another file, that must not import this one.',
  )
}

/**
 * Makes a class of flags to extend. A position counts from 0 at the left, as in `Bits.get`. `length` is 64 by default,
 * so that a new flag needs no migration.
 *
 * @example
 * class Permissions extends Flags({ read: 0, write: 1, banned: 7 }) {}
 * Permissions.of('read').with('write').has('read', 'write') // true
 */
export function Flags<Name extends string>(
  positions: Readonly<Record<Name, number>>,
  options?: { readonly length?: number },
): {
  /** No flag is set. */
  new (): Flags<Name>
  of<Value>(this: new () => Value, ...names: Name[]): Value
  from<Value>(this: new () => Value, namesOrBits: readonly Name[] | BitsInput): Value
}
export function Flags(positions: Readonly<Record<string, number>>, options = {}): unknown {
  checkOptions(options, { length: { expected: 'a number of bits', accepts: () => true } })
  const { length = 64 } = options as { length?: number }
  return class Flags extends FlagSet {
    static override readonly layout = new FlagLayout(positions, length)
  }
}
