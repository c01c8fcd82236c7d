import { expect } from 'chai'
import { Column, Entity, JoinColumn, ManyToOne, OneToMany, OneToOne, PrimaryColumn } from 'typeorm'
import { PgView, pgViews } from 'pgviews-typeorm'
import { createDatabase } from '../support/database'
import { failure } from '../support/failure'
import { recordingLogger } from '../support/views'

async function open(viewOptions, relationOptions = {}, otherSide = {}) {
  @Entity()
  class Ticket {
    @PrimaryColumn('int') id
    @Column('text') title
    @OneToMany('Note', 'ticket', relationOptions) notes
    @OneToOne('Note', 'pinnedTo', {
      ...relationOptions,
      persistence: relationOptions.persistence ?? viewOptions.pinned,
    })
    pinned
  }
  @PgView({
    name: 'shown',
    sql: 'TABLE note',
    materialized: viewOptions.materialized,
    readOnly: viewOptions.readOnly,
  })
  class Note {
    @PrimaryColumn('int') id
    @ManyToOne(() => Ticket, 'notes', otherSide) @JoinColumn({ name: 'ticket_id' }) ticket
    @OneToOne(() => Ticket, 'pinned') @JoinColumn({ name: 'pinned_to' }) pinnedTo
  }
  const db = await createDatabase(`CREATE TABLE ticket AS SELECT 1 AS id, 'old' AS title;
    CREATE TABLE note AS SELECT 1 AS id, 1 AS ticket_id, 1 AS pinned_to`)
  const logger = recordingLogger()
  const source = await db.open({ entities: [Ticket, Note], logger })
  await pgViews(source).sync()
  /** Saves a ticket that was loaded before its note gave way to another. */
  const saveStale = async () => {
    const ticket = await source.manager.findOne(Ticket, {
      where: { id: 1 },
      relations: { notes: true, pinned: true },
    })
    await db.rows('UPDATE note SET id = 2')
    if (viewOptions.materialized) await pgViews(source).refresh()
    await source.manager.save(Object.assign(ticket, { title: 'new' }))
    return db.rows('SELECT title, note.* FROM ticket, note')
  }
  return { saveStale, warnings: logger.messages.filter((message) => message.includes('persistence')) }
}

describe('saving an entity that relates to a view', () => {
  for (const view of [{ materialized: true }, { readOnly: true }]) {
    it(`leaves a ${Object.keys(view)} view alone, even with cascade`, async () => {
      for (const options of [{}, { cascade: true }]) {
        const { saveStale, warnings } = await open(view, options)
        expect([await saveStale(), warnings]).to.deep.equal([
          [{ title: 'new', id: 2, ticket_id: 1, pinned_to: 1 }],
          [],
        ])
      }
      await failure((await open(view, { persistence: true })).saveStale, 'READ_ONLY')
    })
  }

  it('writes through a writable view as before, and warns unless an option says what is meant', async () => {
    const { saveStale, warnings } = await open({ pinned: false })
    expect(warnings).to.have.length(1)
    expect(warnings[0]).to.match(/Ticket\.notes leads to the writable view Note/)
    expect((await saveStale())[0].ticket_id).to.equal(null)
    expect((await open({})).warnings.join()).to.include('Ticket.pinned')
    for (const options of [
      [{ persistence: true }],
      [{ persistence: false }],
      [{}, { orphanedRowAction: 'nullify' }],
    ])
      expect((await open({ pinned: false }, ...options)).warnings).to.deep.equal([])
  })
})
