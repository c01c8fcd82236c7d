import fc from 'fast-check'

export const PROPERTY_RUN = { seed: 20240229, numRuns: 150 }

export const width = fc.oneof(fc.constantFrom(0, 1, 7, 8, 9, 31, 32, 33, 63, 64, 65), fc.nat(130))
export const shift = fc.oneof(
  fc.integer({ min: -9, max: 9 }),
  fc.integer({ min: -140, max: 140 }),
  fc.constantFrom(2 ** 31 - 1, 1 - 2 ** 31),
)

/** Binary digits: evenly mixed, or nearly all zeros so that masks also miss. */
export const digits = (length) =>
  fc
    .constantFrom('01', '0'.repeat(length + 1) + '1')
    .chain((pool) => fc.string({ unit: fc.constantFrom(...pool), minLength: length, maxLength: length }))
