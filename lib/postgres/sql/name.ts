import { createHash } from 'node:crypto'

/** PostgreSQL cuts longer identifiers without an error. */
export const MAX_NAME_BYTES = 63

/** A name as SQL has it, where the schema may be left to the search path. */
export interface Reference {
  readonly schema?: string
  readonly name: string
}

export interface Name extends Reference {
  readonly schema: string
  /** The quoted, qualified name. It identifies the relation in maps, and is safe in SQL. */
  readonly key: string
}

export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`
}

export function qualified({ schema, name }: Reference): string {
  return schema === undefined ? identifier(name) : `${identifier(schema)}.${identifier(name)}`
}

export function named(schema: string, name: string): Name {
  return { schema, name, key: qualified({ schema, name }) }
}

/** A name as messages show it. It is not quoted, so it must never reach SQL. */
export function display({ schema, name }: Reference): string {
  return schema === undefined ? name : `${schema}.${name}`
}

/** A name as PostgreSQL keeps it: the whole characters that fit in 63 bytes, or in as many as are given. */
export function truncated(name: string, bytes = MAX_NAME_BYTES): string {
  if (name.length * 3 <= bytes) return name
  return name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(bytes)).read)
}

/** As much of `readable` as fits, then a digest of `unique`, so that long names never collide. */
export function derivedName(readable: string, unique: string): string {
  const digest = createHash('sha256').update(unique).digest('hex').slice(0, 10)
  return `${truncated(readable, MAX_NAME_BYTES - digest.length - 1)}_${digest}`
}

export function fromKey(key: string): Name {
  const [schema, name] = [...key.matchAll(/"((?:[^"]|"")*)"/g)].map(([, part]) => part!.replaceAll('""', '"'))
  return named(schema!, name!)
}

export function displayKey(key: string): string {
  return display(fromKey(key))
}

/** Whether a reference could mean this name, without asking the search path. */
export function mayMean(reference: Reference, { schema, name }: Reference): boolean {
  return (
    reference.name === name &&
    (reference.schema === undefined || schema === undefined || reference.schema === schema)
  )
}

export function byKey<T extends { readonly key: string }>(items: Iterable<T>): Map<string, T> {
  return new Map([...items].map((item) => [item.key, item]))
}

export function keysOf(items: Iterable<{ readonly key: string }>): string[] {
  return Array.from(items, ({ key }) => key)
}

export function namesOf(items: Iterable<{ readonly name: string }>): string[] {
  return Array.from(items, ({ name }) => name)
}
