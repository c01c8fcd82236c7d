import { expect } from 'chai'
import {
  Column,
  Entity,
  ManyToOne,
  OneToMany,
  PrimaryColumn,
  PrimaryGeneratedColumn,
  ViewColumn,
} from 'typeorm'
import { PgView, PgViewsSubscriber, Projection } from 'pgviews-typeorm'
import { createDatabase } from '../../support/database'
import { recordingLogger } from '../../support/views'

const open = async (entities, logger = recordingLogger()) =>
  (await createDatabase()).open({
    entities,
    logger,
    synchronize: true,
    subscribers: [PgViewsSubscriber],
    uuidExtension: 'pgcrypto',
  })

describe("a view's key", () => {
  for (const strategy of ['increment', 'uuid', 'identity']) {
    it(`comes back from save() where the table generates it by ${strategy}`, async () => {
      @Entity()
      class Note {
        @PrimaryGeneratedColumn(strategy) id: number
        @Column('text') text
      }
      @PgView({ sql: 'TABLE note' })
      class OpenNote extends Projection(Note) {}
      @PgView({ sql: 'TABLE open_note', projection: [OpenNote] })
      class TopNote {
        @PrimaryColumn('text') id
      }
      const { manager } = await open([Note, OpenNote, TopNote])
      const saved = [await manager.save(OpenNote, { text: 'a' }), await manager.save(TopNote, { text: 'b' })]
      await manager.save(OpenNote, Object.assign(saved[0], { text: 'A' }))
      expect(await manager.query('TABLE note')).to.have.deep.members(saved)
    })
  }

  it('is stored as it is given, though the table could generate it', async () => {
    @Entity()
    class Memo {
      @PrimaryGeneratedColumn() id: number
    }
    @PgView({ sql: 'TABLE memo' })
    class OpenMemo extends Projection(Memo) {}
    const { manager } = await open([Memo, OpenMemo])
    await manager.save(OpenMemo, { id: 40 })
    expect(await manager.query('TABLE memo')).to.deep.equal([{ id: 40 }])
  })

  async function pets(decorators) {
    @Entity()
    class Owner {
      @PrimaryColumn('int') id
      @OneToMany(() => Pet, (pet) => pet.owner) pets
    }
    @PgView({ sql: 'SELECT n AS pet_id, n % 2 AS "ownerId" FROM generate_series(1, 4) n' })
    class Pet {
      @ManyToOne(() => Owner, (owner) => owner.pets) owner
    }
    for (const decorate of decorators) decorate(Pet.prototype, 'id')
    const logger = recordingLogger()
    const { manager } = await open([Owner, Pet], logger)
    return {
      Pet,
      manager,
      warnings: logger.messages.filter((message) => /Pet .*no key.*@PrimaryColumn/.test(message)),
    }
  }

  it('is missed with a warning where the view is in a relation', async () => {
    expect((await pets([ViewColumn({ name: 'pet_id' })])).warnings).to.have.length(1)
  })

  for (const order of ['first', 'last']) {
    it(`is a @PrimaryColumn that stands ${order} beside a @ViewColumn`, async () => {
      const both = [PrimaryColumn('int'), ViewColumn({ name: 'pet_id' })]
      const { Pet, manager, warnings } = await pets(order === 'first' ? both : both.reverse())
      await manager.query('INSERT INTO owner VALUES (0), (1)')
      const pet = await manager.findOne(Pet, { where: { id: 3 }, relations: { owner: true } })
      expect([pet.id, pet.owner.id, warnings]).to.deep.equal([3, 1, []])
    })
  }
})
